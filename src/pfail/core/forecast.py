"""About how many more calls a run needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pfail.common.durations import spoken


@dataclass(frozen=True)
class ForecastSettings:
    """Fitted to the courses of adaptive runs, in which what calls tell grows as a high power of their number."""

    power: float = 10.0
    slowness: float = 115.0
    error_power: float = 2.75
    nearness_power: float = 2.4  # the last calls are cheap, since they also lessen the doubt about the earlier ones
    least_error: float = 0.02  # of one call's correction, over Pf: what the pool leaves
    confirming_calls: int = 2


SETTINGS = ForecastSettings()


class Outlook(NamedTuple):
    """What a method that learns as it goes knows of the rest of its run."""

    call_error: float
    """Of one call's correction, over Pf, on the latest fit."""
    searches_due: int
    fewest_more: int
    """The calls that it makes however well it has learnt."""


def still_needed(step: Mapping[str, Any]) -> str:
    """From a step of a run's history, as "about 40 more calls (3 h of solver time)". It is empty if that has none."""
    calls, seconds = step.get("calls_to_go"), step.get("seconds_to_go") or 0
    if not calls:
        return ""
    count = f"about {float(f'{calls:.2g}'):,.0f} more calls" if calls > 1 else "about one more call"
    return f"{count} ({spoken(float(f'{seconds:.2g}'))} of solver time)" if seconds >= 1 else count


def calls_to_go(calls: int, cov: float, wanted: float, outlook: Outlook | None) -> int:
    """With no `outlook`, each call tells as much as those before it."""
    if outlook is None:
        return max(math.ceil(calls * ((min(cov, 1e3) / wanted) ** 2 - 1)), 1)
    lacking = max(1 - (wanted / max(cov, wanted)) ** 2, 0) ** SETTINGS.nearness_power / wanted**2
    unhelped = lacking * (outlook.call_error**SETTINGS.error_power + SETTINGS.least_error**2)
    verifying = calls * ((1 + SETTINGS.slowness * unhelped / calls) ** (1 / SETTINGS.power) - 1)
    return max(round(verifying) + outlook.searches_due + SETTINGS.confirming_calls, outlook.fewest_more)
