"""Answers that need no solver: those that this run has had, and those in the store."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pfail.common.errors import printable
from pfail.common.types import Array, Arrays
from pfail.identity.dependencies import Footprint
from pfail.problem.divergence import Divergence
from pfail.problem.outputs import Outputs, pack, size_of, unpack
from pfail.problem.problem import Problem
from pfail.problem.solver import time_allowed
from pfail.store.model import ModelChanged, StoredModel
from pfail.store.nearby import Nearby
from pfail.store.points import as_points
from pfail.store.tables import Call, Confirmation, as_bytes, doubles

_LONGEST_KEY = 64  # bytes
_HELD_NUMBERS = 20_000_000  # of whole outputs; a point that comes again after so many is looked up anew


class Seen:
    """This run's own calls. A point that it asks for again is not counted again."""

    def __init__(self, modes: int, keeps_whole_points: bool, needs_outputs: bool = False) -> None:
        self._outputs: dict[bytes, Arrays] = {}
        self._held, self._count, self._needs_outputs = 0, 0, needs_outputs
        self._slots: dict[bytes, int] = {}
        self._values, self._is_whole = np.empty((256, modes)), keeps_whole_points
        self.causes: dict[bytes, str] = {}
        self.reached: dict[bytes, float] = {}

    def keys(self, x: Array) -> list[bytes]:
        points = as_bytes(x)
        if self._is_whole or 8 * x.shape[1] <= _LONGEST_KEY:
            return points
        return [hashlib.blake2b(point, digest_size=24).digest() for point in points]

    def new_rows(self, keys: list[bytes]) -> Array:
        """The first row of each point that is new."""
        firsts = dict(zip(reversed(keys), range(len(keys) - 1, -1, -1), strict=True))
        if len(firsts) == len(keys) and self._slots.keys().isdisjoint(firsts):
            return np.arange(len(keys))
        return np.array(sorted(row for key, row in firsts.items() if key not in self._slots), dtype=int)

    def add(self, keys: Sequence[bytes], answers: "Answers") -> None:
        first, last = self._count, self._count + len(keys)
        if last > len(self._values):
            self._values = np.vstack([self._values[:first], np.empty((last, answers.values.shape[1]))])
        self._values[first:last], self._count = answers.values, last
        self._slots.update(zip(keys, range(first, last), strict=True))
        self.causes |= {keys[row]: cause for row, cause in answers.causes.items()}
        self.reached |= {keys[row]: each.reached for row, each in answers.divergences.items()}
        for key, own in zip(keys, answers.outputs or (), strict=False):
            if own:
                self._held += size_of(own) - size_of(self._outputs.get(key))
                self._outputs[key] = own

    def values(self, keys: list[bytes]) -> Array:
        return self._values[[self._slots[key] for key in keys]]

    def outputs(self, keys: list[bytes]) -> Outputs | None:
        return [self._outputs.get(key) for key in keys] if self._outputs else None

    def make_room(self) -> None:
        """Let go of the oldest outputs. Where they are the answer, their points count as new again."""
        while self._held > _HELD_NUMBERS:
            key = next(iter(self._outputs))
            self._held -= size_of(self._outputs.pop(key))
            if self._needs_outputs and key not in self.causes:
                del self._slots[key]


@dataclass
class Answers:
    """For some points: responses, which are NaN where there are none, and why calls failed, by row."""

    values: Array
    causes: dict[int, str] = field(default_factory=dict)
    seconds: float = 0.0
    outputs: Outputs | None = None
    divergences: dict[int, Divergence] = field(default_factory=dict)

    def put_outputs(self, rows: Sequence[int] | Array, outputs: Outputs | None) -> None:
        if outputs is not None and len(rows) == len(self.values):
            self.outputs = outputs
        elif outputs is not None:
            every = self.outputs if isinstance(self.outputs, list) else list(self.outputs or [None] * len(self.values))
            for row, own in zip(rows, outputs, strict=True):
                every[row] = own
            self.outputs = every


class StoredCalls:
    def __init__(self, model: StoredModel, problem: Problem, retry_failed: bool) -> None:
        self.model, self._store, self._problem, self._retry_failed = model, model.store, problem, retry_failed
        self._has_earlier_calls = self._store.has_calls(model.number)
        self._nearby: Nearby | None = None

    def look_up(self, x: Array, needed: Array) -> tuple[Answers, list[int], set[int]]:
        """What the store holds; the rows still to solve; and those of them that have failed for good before.

        The run cannot do without the rows that are `needed`.
        """
        answers = Answers(np.full((len(x), self._problem.width), np.nan))
        believable, needs_outputs = self._problem.believable, self._problem.checks and self._problem.solver.readouts()
        found, missing, doomed = self._find(x), [], set()
        for row in range(len(x)):
            if row not in found:
                missing.append(row)
                continue
            point, call = found[row]
            values, outputs = doubles(call.y), unpack(call.outputs) if call.outputs else None
            if needs_outputs and not (outputs or call.fault):  # format 1 kept only the peak
                missing.append(row)
                continue
            if (believable.is_any_number and not call.fault) or not (flaw := believable.flaw(values, outputs)):
                answers.values[row] = values
                answers.put_outputs([row], [outputs] if outputs else None)
            elif not call.fault:
                answers.causes[row] = flaw
            elif (divergence := Divergence.from_stored(outputs)) and not self._retry_failed:
                answers.causes[row], answers.divergences[row] = call.fault, divergence
            elif self._stands(confirmation := self._store.confirmation(self.model.number, point), needed[row]):
                answers.causes[row] = call.fault
            else:
                missing.append(row)
                doomed |= {row} if confirmation and not self._retry_failed else set()
                continue
            answers.seconds += call.seconds
        return answers, missing, doomed

    def add(self, x: Array, answers: Answers, seconds: Array, footprint: Footprint) -> None:
        causes, outputs = answers.causes, answers.outputs or [None] * len(x)
        calls = [
            Call(y, taken, causes.get(row) and printable(causes[row]), pack(own) if own else None)
            for row, (y, taken, own) in enumerate(zip(as_bytes(answers.values), seconds.tolist(), outputs, strict=True))
        ]
        try:
            self.model.admit(footprint, is_solved=len(causes) < len(x))
        except ModelChanged:
            self._store.add(self.model.set_aside(), as_bytes(x), calls)
            raise
        self._store.add(self.model.number, as_bytes(x), calls)

    def confirm(self, x: Array, timed_out: Sequence[bool]) -> None:
        limit = time_allowed(self._problem.solver)
        failures = zip(as_bytes(x), (Confirmation(limit if each else None) for each in timed_out), strict=True)
        self._store.confirm(self.model.number, dict(failures))

    def _stands(self, confirmation: Confirmation | None, is_needed: bool) -> bool:
        """Whether a stored failure is taken as it is. Where failures are to stop the run, none is a fact."""
        if confirmation is None or is_needed or self._retry_failed:
            return False
        if confirmation.time_allowed is not None:
            return time_allowed(self._problem.solver) <= confirmation.time_allowed
        return self._problem.on_failure != "stop"

    def _find(self, x: Array) -> dict[int, tuple[bytes, Call]]:
        points = as_bytes(x)
        calls = self._store.find(self.model.number, points)
        found = {row: (points[row], call) for row, call in enumerate(calls) if call}
        if self._has_earlier_calls and x.shape[1] and (rest := [row for row in range(len(x)) if row not in found]):
            found |= {rest[row]: near for row, near in self._neighbours().find(x[rest]).items()}
        if found:
            self.model.keep_up()
        return found

    def _neighbours(self) -> Nearby:
        if self._nearby is None:
            u = np.random.default_rng(0).standard_normal((16, self._problem.space.dim))
            low, centre, high = np.quantile(
                as_points(self._problem, self._problem.response_values(u), 16), [0.2, 0.5, 0.8], axis=0
            )
            spread, model, latest = np.maximum(high - low, 1e-300), self.model.number, self._store.nearby
            self._nearby = latest[model] = Nearby(self._store, model, centre, spread, latest.get(model))
        return self._nearby
