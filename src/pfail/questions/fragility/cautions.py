"""What a reader of a fragility curve must be told."""

from typing import Any

from pfail.common.errors import Remark
from pfail.common.types import Array
from pfail.problem.outputs import UNNAMED
from pfail.questions.fragility.intensity import Intensity

_BAD_FIT = 0.04  # in Pf
_WORTH_A_WORD = 0.05  # of the annual rate
_STEADY = 2.0  # times, by which the evidence's chance may differ over the range


def of_the_curves(checks: dict[str, dict[str, Any]], intensity: Intensity) -> list[str]:
    remarks = []
    for name, own in checks.items():
        texts = [*_of_the_fit(own, intensity), *_of_the_rate(own)]
        remarks += texts if name == UNNAMED else [f"For '{name}', {text[0].lower()}{text[1:]}" for text in texts]
    return list(map(Remark, remarks))


def _of_the_fit(own: dict[str, Any], intensity: Intensity) -> list[str]:
    first, last = own["pf"][0], own["pf"][-1]
    if "median" not in own:
        fix = "Check the signs and units." if last < first / 2 else "Move between to where it rises."
        return [f"The curve goes from {first:.2g} to {last:.2g}, so it has no median. {fix}"]
    texts = []
    if not intensity.low <= own["median"] <= intensity.high:
        texts.append("The median lies outside the range, so it is extrapolated. Widen between.")
    if own["misfit"] > _BAD_FIT:
        texts.append(
            f"A lognormal fits badly: it is off by up to {own['misfit']:.2f} in Pf. Use the curve itself, as "
            f"the annual "
            "rate does."
        )
    return texts


def _of_the_rate(own: dict[str, Any]) -> list[str]:
    texts = []
    if own.get("outside_the_range", 0) > _WORTH_A_WORD:
        texts.append("Intensities outside the range may add to the rate, and widen its interval. Widen between.")
    if own.get("outside_the_hazard", 0) > _WORTH_A_WORD:
        texts.append(
            f"The hazard table ends too soon: {own['outside_the_hazard']:.0%} of the rate comes from past its rows, "
            "where it was carried on at its last slope."
        )
    return texts


def of_the_evidence(chances: Array, intensity: Intensity) -> list[str]:
    """`chances` are the evidence's, at each intensity."""
    if chances.max() <= _STEADY * chances.min():
        return []
    return [
        f"The evidence reads an output that changes with {intensity.name}, so the figures may be far off. Let "
        f"the solver "
        "give what was measured as an output of its own, at the load that acted then."
    ]
