"""The times at which a static step must be solved and printed, so that the peak of its loads is not passed over."""

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.solvers.calculix.deck import Card, numbers
from pfail.solvers.calculix.steps import AT_REST, Step, has_increments, procedure, procedure_card

ADVICE = 'or end a step at the peak. If only its end is meant, add over = "end" to the output'
_AT_ONCE = 1e-3  # of the step's length
_MOST_BETWEEN = 100  # times that are added between a deck's own
_SAME_TIME = 1e-5  # of the step's length


def own_time_points(step: Step) -> str | None:
    """The name of those that the deck's output requests use."""
    return next((card.options["TIMEPOINTS"] for card in reversed(step) if "TIMEPOINTS" in card.options), None)


def times_to_print(name: str, every: list[Card], steps: list[Step], number: int, over: str) -> tuple[float, ...]:
    """In the step's own time. There are none if it needs no more than the deck asks for."""
    step = steps[number - 1]
    if over == "end" or procedure(step) not in AT_REST:
        return ()
    first, length = _increment_and_length(step)
    start = sum(_increment_and_length(earlier)[1] for earlier in steps[: number - 1])
    corners, listed = _corners(every, steps[:number], start, length), _listed(every, step, start, length)
    is_direct = any("DIRECT" in card.options for card in step)
    solved = first * np.round(corners / first) if is_direct else listed
    missed = corners[~(np.abs(corners[:, None] - solved) < _SAME_TIME * length).any(axis=1)]
    fixes = {
        "Give that step NLGEOM": corners.size and not has_increments(every, step),
        "Write its amplitudes' times as plain numbers": np.isnan(missed).any(),
        "Take DIRECT off that step": missed.size and is_direct,
    }
    fix = next((fix for fix, is_needed in fixes.items() if is_needed), None)
    if fix:
        raise InputError(f"The loads in step {number} of {name} may peak before its end, unseen. {fix}, {ADVICE}.")
    # With time points, CalculiX prints no other increment.
    has_gaps = listed.size and over != "time" and has_increments(every, step)
    if is_direct or not (missed.size or has_gaps) or np.isnan(first + length):
        return ()
    count = 1 if listed.size and over == "time" else int(np.clip(round(length / first), 1, _MOST_BETWEEN))
    times = np.sort(np.r_[np.linspace(0, length, count + 1)[1:], listed, missed])
    return tuple(times[np.diff(times, append=np.inf) > _SAME_TIME * length].tolist())


def _increment_and_length(step: Step) -> tuple[float, float]:
    """NaN stands for a marker."""
    card = procedure_card(step)
    if card is None or card.keyword in ("FREQUENCY", "BUCKLE"):
        return 1.0, 0.0
    fields = [*next(card.rows(), []), "", ""][:2]
    first, length = numbers([field or "1" for field in fields])
    return first or 1.0, length or 1.0


def _numbers_in(card: Card) -> Array:
    return np.array(numbers([field for row in card.rows() for field in row if field]))


def _named(every: list[Card], keyword: str, name: str | None) -> Card | None:
    return next((x for x in reversed(every) if x.keyword == keyword and x.options.get("NAME") == name), None)


def _listed(every: list[Card], step: Step, start: float, length: float) -> Array:
    card = _named(every, "TIMEPOINTS", own_time_points(step))
    if card is None:
        return np.zeros(0)
    times = _numbers_in(card)
    if "GENERATE" in card.options and len(times) % 3 == 0 and not np.isnan(times).any():
        times = np.concatenate([np.arange(low, high + gap / 2, gap) for low, high, gap in times.reshape(-1, 3)])
    times = times - (start if card.options.get("TIME") == "TOTALTIME" else 0)
    return times[(times > 0) & (times <= length)]


def _corners(every: list[Card], steps: list[Step], start: float, length: float) -> Array:
    """The times within the last of the `steps` at which its amplitudes turn back, or overtake each other."""
    corners, turns = [], False
    uses = ((card.options.get("AMPLITUDE"), card.options.get("TIMEDELAY", "0")) for step in steps for card in step[1:])
    for name, delay in dict.fromkeys(uses):
        if name is None or (card := _named(every, "AMPLITUDE", name)) is None:
            continue
        is_total = card.options.get("TIME") == "TOTALTIME"
        if not is_total and all(own.options.get("AMPLITUDE") != name for own in steps[-1][1:]):
            continue
        listed = _numbers_in(card)
        times, values = listed[: len(listed) // 2 * 2].reshape(-1, 2).T
        times = times - (start if is_total else 0) + sum(numbers([card.options.get("SHIFTX", "0"), delay]))
        inside = times[~((times <= _SAME_TIME * length) | (times >= (1 - _SAME_TIME) * length))]
        path = np.asarray(np.interp(np.r_[0, inside, length], times, values)) if times.size else np.zeros(2)
        if (start == 0 or not is_total) and abs(path[0]) > abs(path[1]):  # it is put on at once, and falls
            inside = np.r_[_AT_ONCE * length, inside]
        if inside.size:
            changes = np.diff(path if is_total and start > 0 else np.r_[0, path])
            turns |= not ((changes >= 0).all() or (changes <= 0).all())
            corners.append(inside)
    return np.unique(np.concatenate(corners)) if turns or len(corners) > 1 else np.zeros(0)
