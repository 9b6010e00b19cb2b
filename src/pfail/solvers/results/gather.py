"""Puts each output together from its steps and increments."""

from collections.abc import Iterable

import numpy as np

from pfail.common.formula import Formula
from pfail.common.types import Arrays
from pfail.problem.outputs import INSTANT, MAX_NUMBERS, PLACE_PARTS, STEP, size_of
from pfail.problem.solver import Readout
from pfail.solvers.external import CallFailed
from pfail.solvers.results.reading import Instant

_MOST_UNASKED = 2_000_000  # numbers that are kept behind a peak, where no check needs them


class Gathered:
    """One call's peaks, and its whole outputs. Those that no check needs are dropped if they are very large."""

    def __init__(self, is_for_checks: bool) -> None:
        self.peaks: list[float] = []
        self.outputs: Arrays | None = {}
        self._is_for_checks, self._room = is_for_checks, MAX_NUMBERS if is_for_checks else _MOST_UNASKED

    def add(self, name: str, readout: Readout, is_a_history: bool, instants: Iterable[Instant]) -> None:
        peak_of, peaks, kept = Formula.parse(readout.peak, {}), [], list[Instant]()
        for step, time, parts in instants:
            peaks.append(peak_of({part: x[None] for part, x in parts.items()}).item())
            is_labelled_anew = is_a_history or not kept
            self._room -= size_of({part: x for part, x in parts.items() if is_labelled_anew or part not in PLACE_PARTS})
            if self._room >= 0:
                kept.append((step, time, parts))
        self.peaks.append(float(np.min(peaks) if readout.peak.startswith("min") else np.max(peaks)))
        if self._room < 0 and self._is_for_checks:
            raise CallFailed(
                f"its outputs pass the limit of {MAX_NUMBERS:,} numbers, so read smaller sets, or one step", fatal=True
            )
        if self._room < 0 or self.outputs is None:
            self.outputs = None
            return
        parts = _as_history(kept) if is_a_history else _as_instants(name, kept)
        self.outputs |= {name if part == "value" else f"{name}.{part}": x for part, x in parts.items()}


def _as_history(kept: list[Instant]) -> Arrays:
    """One array, in which each value has its place and its time."""
    timed = [parts | {"time": np.full(len(next(iter(parts.values()))), time)} for _, time, parts in kept]
    return {part: np.concatenate([parts[part] for parts in timed]) for part in timed[0]}


def _as_instants(name: str, kept: list[Instant]) -> Arrays:
    """The values of one instant after another, and the places' labels once."""
    steps, times, each = zip(*kept, strict=True)
    if len(each) == 1:
        return each[0]
    if len({size_of(parts) for parts in each}) > 1:
        raise CallFailed(f"'{name}' has other places in some steps than in others, so add step to it", fatal=True)
    joined = {
        part: x if part in PLACE_PARTS else np.concatenate([own[part] for own in each]) for part, x in each[0].items()
    }
    return joined | {STEP: np.array(steps, float), INSTANT: np.array(times)}
