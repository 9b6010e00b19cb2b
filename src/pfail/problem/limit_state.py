"""The problem as an estimator sees it: in standard space, with R and S apart."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.special import ndtr

from pfail.common.errors import InputError
from pfail.common.types import Array, Arrays, Inputs
from pfail.problem.density import densities
from pfail.problem.functions import named_values
from pfail.problem.outputs import Outputs, size_of
from pfail.problem.problem import Problem
from pfail.problem.solver import describe_point
from pfail.variables.field import Field

T = TypeVar("T")
V = TypeVar("V")
_KEPT_FAILURES = 200
_SURELY_FAILS = 0.9  # a Pf that no structure is designed for
NEARLY_ALWAYS_FAILS = (
    "The structure nearly always fails. A check must hold while it is safe, so look for one that is reversed, or in "
    "other units."
)
_FIRST_CALLS = 256  # that are made at once, before the size of their outputs is known
_NUMBERS_AT_ONCE = 10_000_000


class Calls(Protocol):
    """The way to the solver, through the cache, the budget and the workers."""

    width: int
    """How many calls run at once. It is fixed for the life of a run."""

    @property
    def calls(self) -> int: ...

    @property
    def failed_calls(self) -> int: ...

    @property
    def solver_seconds(self) -> float: ...

    def charge(self, cost: float) -> None:
        """For a coarse model's calls: count each, those made too, as this much of a call of the budget."""

    def solve(self, inputs: Inputs, n: int, trial: bool | Array) -> tuple[Array, Outputs | None]:
        """Responses of shape (n, k), NaN where a call failed, and any whole outputs. A `trial` never stops the run."""

    def reached(self, inputs: Inputs, n: int) -> Array:
        """For calls that have been made: the load factor at which each diverged, or else NaN."""

    def affordable(self, n: int) -> int:
        """How many of `n` further calls the budget allows. If none, it raises `BudgetSpent`."""

    def map(self, function: Callable[[T], V], items: Iterable[T]) -> list[V]:
        """Apply `function`, side by side where the model is cheap enough for the sampling to be the cost."""

    def remember(self, key: str, make: Callable[[], Arrays]) -> Arrays:
        """What the run's journal holds under `key`, made and written first if need be."""

    def recall(self, key: str) -> Arrays | None: ...


class LimitState:
    """A failed solver call counts as failure here. `causes` keeps its share apart, so that Pf can be bounded."""

    def __init__(self, problem: Problem, calls: Calls, coarse: "LimitState | None" = None) -> None:
        self.coarse = coarse
        """The same problem with its coarse model."""
        self.problem, self.calls, self.space = problem, calls, problem.space
        self.dim, self.solver_dim = self.space.dim, self.space.response_dim
        self.is_joint = bool(problem.checks and problem.checks.is_joint)
        self.response_dim = self.dim if self.is_joint else self.solver_dim
        """The leading columns that S depends on: the solver's, or all where a check mixes in other variables."""
        self.modes = len(problem.modes)
        self.signs = [mode.sign for mode in problem.checks.modes] if problem.checks else [1.0] * self.modes
        """For each mode, what S is multiplied by to show it as the user stated it."""
        self.signs = [-1.0] * self.modes if problem.is_limit_state else self.signs
        self._calls_at_once = _FIRST_CALLS
        self.capacity_samples = 0
        self.has_places = False
        """Whether a check has been seen to hold over many places."""
        self.failed_points = np.zeros((0, self.response_dim))
        """The latest points at which the solver has failed, in the response's columns."""
        self._undefined: tuple[float, str] = (math.inf, "")

    def response(self, u: Array, trial: bool | Array = False) -> Array:
        """S in shape (n, k), NaN where the call failed. A limit state g is S = −g against R = 0."""
        if not self.problem.demands[0] or len(u) <= (size := max(self._calls_at_once, self.calls.width)):
            return self.solve(u, trial)[0]
        parts, start, trial = [], 0, np.broadcast_to(trial, len(u))
        while start < len(u):  # the whole outputs of a large batch would not fit in memory
            parts.append(self.solve(u[start : start + size], trial[start : start + size])[0])
            start, size = start + size, max(self._calls_at_once, self.calls.width)
        return np.vstack(parts)

    def solve(self, u: Array, trial: bool | Array = False) -> tuple[Array, Outputs | None]:
        """S, and the whole outputs behind it if there are any."""
        s, outputs = self.calls.solve(self.problem.response_values(u), len(u), trial)
        return self.responses_from(u, s, outputs, trial)

    def responses_from(
        self, u: Array, s: Array, outputs: Outputs | None, trial: bool | Array
    ) -> tuple[Array, Outputs | None]:
        """The same, from what the solver gave at `u`."""
        if outputs and (size := size_of(outputs[0])):
            self._calls_at_once = max(_NUMBERS_AT_ONCE // size, 1)
        if self.problem.checks:
            outputs = named_values(self.problem.solver, s, outputs)
            s = self._demands(u, outputs, np.isnan(s[:, 0]), trial)
        if self.calls.failed_calls:
            failed = u[np.isnan(s[:, 0]), : self.response_dim]
            self.failed_points = np.vstack([self.failed_points, failed])[-_KEPT_FAILURES:]
        return -s if self.problem.is_limit_state else s, outputs

    def variables(self, u: Array) -> Arrays:
        """The physical values of all that S can read. `u` may hold the response's columns only."""
        return self.space.some(self._padded(u), self.problem.checks.variables if self.problem.checks else ())

    @cached_property
    def smoothed(self) -> "LimitState":
        """For slopes: without the part of a field that has no columns, and that differs between any two points."""
        problem = self.problem
        for name, distribution in self.space.random.items():
            if isinstance(distribution, Field) and distribution.is_reduced:
                problem = problem.with_distribution(name, distribution.without_rest())
        return self if problem is self.problem else LimitState(problem, self.calls)

    def _padded(self, u: Array) -> Array:
        return np.pad(u[:, : self.dim], ((0, 0), (0, max(self.dim - u.shape[1], 0))))

    def _demands(self, u: Array, outputs: Outputs, failed: Array, trial: bool | Array) -> Array:
        """An undefined check must not pass for safe or failed. At a far trial point it is as a failed call."""
        assert self.problem.checks is not None
        if failed.any():
            outputs = [None if is_failed else own for own, is_failed in zip(outputs, failed, strict=True)]
        s = self.problem.checks.demands(outputs, self.variables(u))
        if not self.has_places and len(outputs) and (first := outputs[0]):
            self.has_places = self.problem.checks.has_places(first)
        undefined = np.isnan(s).any(axis=1)
        rows = np.flatnonzero(undefined & ~failed & ~np.asarray(trial))
        if rows.size:
            raise InputError(
                f"The check '{self.problem.modes[int(np.isnan(s[rows[0]]).argmax())]}' is undefined at "
                f"{describe_point(self.space.everything(self._padded(u[rows[:1]])), 0)}. Make it a number "
                "there for every value of the outputs, as with abs() or max(x, 0), or truncate the variable."
            )
        s[undefined] = np.nan
        return s

    def densities(self, s: Array, r: Array, mode: int = 0) -> dict[str, Any] | None:
        """For a chart."""
        checks, sign = self.problem.checks, self.signs[mode]
        is_margin = self.problem.is_limit_state or bool(checks and checks.modes[mode].is_difference)
        return densities(s, r, True) if is_margin else densities(sign * s, sign * r, False)

    def capacity(self, u: Array) -> Array:
        """R in shape (n, k). Where it is undefined it is −∞, which fails."""
        if self.is_joint and len(u) > 1:  # each check is then one difference, against 0
            return np.broadcast_to(self.capacity(u[:1]), (len(u), self.modes))
        inputs = self.problem.capacity_values(u)
        solution = self.problem.capacity.solve(inputs)
        values = np.broadcast_to(solution.values, (len(u), self.modes))
        if not np.isnan(solution.values).any():
            return values
        rows = np.flatnonzero(np.isnan(values).any(axis=1))
        used = np.zeros(self.dim, dtype=bool)
        for name in self.space.capacity_names:
            used[self.space.columns.get(name, slice(0))] = True
        reach = np.abs(u[rows][:, used]).max(axis=1, initial=0)
        row = int(rows[reach.argmin()])
        cause = f" ({solution.faults[row].message})" if row in solution.faults else ""
        self._undefined = min(self._undefined, (float(reach.min()), f"{describe_point(inputs, row)}{cause}"))
        return np.where(np.isnan(values), -np.inf, values)

    def capacity_alone(self, u: Array) -> Array:
        """R from its own columns, where it is independent of S."""
        whole = np.zeros((len(u), self.dim))
        whole[:, self.response_dim :] = u
        return self.capacity(whole)

    @property
    def _limit_name(self) -> str:
        return "A check's limit" if self.problem.checks else "The capacity"

    @property
    def counts_failed_calls(self) -> bool:
        """Whether calls have failed, and count towards Pf."""
        return self.problem.on_failure != "stop" and self.calls.failed_calls > 0

    def check_capacity(self) -> None:
        """Refuse, before any call is paid for, a capacity that is undefined at ordinary points."""
        if self.space.capacity_names:
            self.capacity(np.random.default_rng(0).standard_normal((max(8, min(200, 100_000 // self.dim)), self.dim)))
        else:
            self.capacity(np.zeros((1, self.dim)))
        if self._undefined[0] < 3:
            raise InputError(
                f"{self._limit_name} is undefined at {self._undefined[1] or 'every point'}. "
                "Make it return a number there, or truncate the variable."
            )

    def warnings(self, pf: float) -> list[str]:
        warnings = []
        if ndtr(-self._undefined[0]) > 0.01 * pf:
            warnings.append(
                f"{self._limit_name} is undefined at {self._undefined[1]}, and such points were counted as failures. "
                "Make it return a number there, or truncate the variable."
            )
        if pf > 0.5 and self.problem.is_limit_state and getattr(self.problem.solver, "gave_truth_values", False):
            warnings.append(
                "The limit state returns True or False, and False, being 0, is failure. Return R - S instead."
            )
        if pf > _SURELY_FAILS and self.problem.checks:
            warnings.append(NEARLY_ALWAYS_FAILS)
        return warnings

    def margin(self, r: Array, s: Array) -> Array:
        """Each mode's margin, at most 0 where it fails. NaN marks a failed call."""
        if self.problem.margin is None:
            return r - s
        r, s = np.broadcast_arrays(r, s)
        values = np.where(np.isnan(s), np.nan, -np.inf)
        known = ~np.isnan(s) & (r > -np.inf)
        values[known] = self.problem.margin(r[known], s[known])
        return values

    def checked_margin(self, r: Array, s: Array) -> Array:
        """The margin of true responses, where an undefined one must not pass for safe or failed."""
        values = self.margin(r, s)
        if self.problem.margin is not None and (bad := np.isnan(values) & ~np.isnan(s)).any():
            r, s = np.broadcast_arrays(r, s)
            raise InputError(f"The margin is undefined at R={r[bad][0]:g}, S={s[bad][0]:g}. Make it a number there.")
        return values

    def margins(self, u: Array, trial: bool = False) -> Array:
        s = self.response(u, trial)
        self.capacity_samples += len(u) if self.space.capacity_names else 0
        return (self.margin if trial else self.checked_margin)(self.capacity(u), s)

    def system(self, margins: Array) -> Array:
        """The system's margin: that of its weakest cut set's strongest mode. A failed call gives NaN."""
        if self.modes == 1:
            return margins[:, 0]
        return np.min([margins[:, cut].max(axis=1) for cut in self.problem.cut_sets], axis=0)

    def level(self, margins: Array) -> Array:
        """One number for each point that searches and chains can descend, whatever the modes' units. −∞ if dead."""
        g = self.system(margins / self.mode_scales if self.modes > 1 else margins)
        return np.where(np.isnan(g), -np.inf, g)

    @cached_property
    def mode_scales(self) -> Array:
        scales = np.abs(self.margins(np.zeros((1, self.dim)))[0])
        return np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)

    def fails(self, margins: Array) -> Array:
        return ~(self.system(margins) > 0)

    def causes(self, margins: Array) -> Array:
        """For each point: whether the system fails, whether that is a failed call, then whether each mode is in it."""
        fails = self.fails(margins)
        return np.column_stack([fails, np.isnan(margins[:, 0]), (margins <= 0) & fails[:, None]])

    def require_separable(self, method: str) -> None:
        if self.space.links and not self.is_joint:
            raise InputError(
                f"{method} needs R independent of S, but they are linked through "
                f"{', '.join(list(dict.fromkeys(self.space.links))[:8])}. Use the method 'adaptive' or 'is'."
            )
