"""A stored call made again, to see whether the model still gives the same answer."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array, Arrays
from pfail.pipeline.attempts import Attempts
from pfail.pipeline.executor import Executor
from pfail.problem.functions import named_values
from pfail.problem.keys import solver_constants
from pfail.problem.outputs import PLACE_PARTS, output_of, part_of, unpack
from pfail.problem.problem import Problem
from pfail.store.model import Relative
from pfail.store.points import as_inputs
from pfail.store.tables import Call, Store, doubles
from pfail.variables.space import name_in

_SAME = 1e-5  # relative; a threaded solver's last printed digit can vary
_NEAR_ZERO = 0.01  # of a response's spread or an output's largest value, under which a value is judged by that
_NOISE = 5.0  # times the gap between two new answers at one point
_CANDIDATES, _CANDIDATES_WHOLE = 2000, 20  # of the latest calls


class Comparison(NamedTuple):
    """Of the values that differ most."""

    point: bytes
    stored: Array
    now: Array
    has_changed: bool


class Repeater:
    def __init__(self, problem: Problem, executor: Executor, store: Store) -> None:
        self._problem, self._executor, self._store = problem, executor, store
        self._attempts = Attempts(problem, executor, None)

    def take_starts(self) -> int:
        """The solver's starts since this was last asked."""
        starts, self._attempts.starts = self._attempts.starts, 0
        return starts

    def nearest_to_failure(self, model: int) -> Comparison | None:
        """That call is the one that Pf rests on most. None if the model has no solved call."""
        problem, most = self._problem, _CANDIDATES_WHOLE if self._problem.checks else _CANDIDATES
        calls = self._store.solved_calls(model, most, whole=bool(problem.checks))
        if not calls:
            return None
        margins = np.array(list(_margins(problem, calls)))
        distances = np.nan_to_num(np.abs(margins) / (margins.std(axis=0) + 1e-100), nan=np.inf).min(axis=1)
        spread = np.std([doubles(call.y) for _, call in calls], axis=0)
        return self.at(model, calls[int(distances.argmin())][0], spread)

    def of_relative(self, relative: Relative) -> Comparison:
        """Its latest solved call, at its own constants."""
        [(point, _)] = self._store.solved_calls(relative.number, 1)
        space = self._problem.space
        inputs = self._problem.response_values(np.zeros((1, space.dim)))
        for name in inputs.keys() & {*space.columns, *map(name_in, solver_constants(self._problem))}:
            inputs[name] = relative.points([point], space.labels_of(name)).reshape(inputs[name].shape)
        return self._compared(relative.number, point, inputs, 0.0)

    def at(self, model: int, point: bytes, spread: Array | float = 0.0) -> Comparison:
        return self._compared(model, point, as_inputs(self._problem, point), spread)

    def _compared(self, model: int, point: bytes, inputs: Arrays, spread: Array | float) -> Comparison:
        """An outage is a `SolverError`. A model that is noisy is told by a second call."""
        [call] = self._store.find(model, [point])
        assert call is not None
        stored, now = _answers(doubles(call.y), unpack(call.outputs) if call.outputs else None), self._solved(inputs)
        names = [name for name in stored if name in now]
        if np.isnan(now[""]).any() or any(len(stored[name]) != len(now[name]) for name in names):
            return Comparison(point, next(iter(stored.values()))[:3], next(iter(now.values()))[:3], True)
        before, after = (np.concatenate([each[name] for name in names]) for each in (stored, now))
        sizes = np.concatenate([np.full(len(stored[name]), _size(stored, name) if name else spread) for name in names])
        allowed = _SAME * np.maximum(np.abs(before), _NEAR_ZERO * sizes) + 1e-300
        gaps = np.nan_to_num(np.abs(after - before) / allowed)
        has_changed = gaps.max() > 1
        if has_changed:
            again = self._solved(inputs)
            with contextlib.suppress(ValueError, KeyError):  # it has other outputs each time
                noise = np.abs(np.concatenate([again[name] for name in names]) - after) / allowed
                has_changed = gaps.max() > _NOISE * np.nan_to_num(noise).max()
        worst = gaps.argmax(keepdims=True) if call.outputs else slice(None)
        return Comparison(point, before[worst], after[worst], bool(has_changed))

    def _solved(self, inputs: Arrays) -> Arrays:
        self._executor.place()
        batch = self._attempts.batch(inputs, np.zeros(1, dtype=bool))
        self._attempts.solve(batch, np.arange(1), (), lambda count: None)
        if batch.is_unsolvable:
            raise self._attempts.stop(batch.inputs, 0, batch.answers.causes[0])
        return _answers(batch.answers.values[0], batch.answers.outputs[0] if batch.answers.outputs else None)


def _answers(values: Array, outputs: Arrays | None) -> Arrays:
    arrays = {name: x for name, x in (outputs or {}).items() if part_of(name) not in PLACE_PARTS}
    return {"": values} | arrays


def _size(answers: Arrays, name: str) -> float:
    """Of all the parts of that output, since one of them may be nothing but round-off."""
    own = (x for other, x in answers.items() if output_of(other) == output_of(name))
    return float(max(np.nanmax(np.abs(x), initial=0) for x in own))


def _margins(problem: Problem, calls: list[tuple[bytes, Call]]) -> Iterator[Array]:
    """With the variables that the solver does not read at their medians."""
    origin = np.zeros((1, problem.space.dim))
    limits = problem.capacity.solve(problem.capacity_values(origin)).values[0]
    for point, call in calls:
        s = doubles(call.y)[None]
        if problem.checks:
            outputs = named_values(problem.solver, s, [unpack(call.outputs)] if call.outputs else None)
            variables = problem.space.some(origin, problem.checks.variables) | as_inputs(problem, point)
            try:
                s = problem.checks.demands(outputs, variables)
            except InputError:  # the run itself says what is wrong with its checks
                s = np.zeros((1, len(limits)))
        yield limits - s[0]
