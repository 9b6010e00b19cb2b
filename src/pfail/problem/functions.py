"""Python functions and expressions as solvers in this process."""

import contextlib
import copy
import functools
import inspect
import time
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from pfail.common.errors import InputError, brief, printable, real, suggest
from pfail.common.expression import Expression
from pfail.common.types import Array, Arrays, Inputs
from pfail.identity.dependencies import VALUE, Digests, Footprint, Identity, split
from pfail.identity.objects import Survey, fingerprint
from pfail.identity.watch import FILE_CLOCK_TICK, watched
from pfail.problem import opensees
from pfail.problem.analysis import Outline, outline_of_code
from pfail.problem.checks import Limits
from pfail.problem.divergence import Diverged, Divergence
from pfail.problem.outputs import UNNAMED, Outputs, Stacked, as_arrays
from pfail.problem.scope import Scope
from pfail.problem.solver import Bundled, Fault, Readout, Solution, Solver, count_points

F = TypeVar("F", bound=Callable[..., Any])
# No point of a structure causes these, so they are never read as its collapse.
_OF_THE_SET_UP = (ImportError, NameError, SyntaxError, MemoryError)
_as_first_run: dict[str, Identity] = {}
"""A model that counts or caches has changed only by running. This holds what it was, by a digest of what it became."""


def vectorized(function: F) -> F:
    """Mark a function as taking arrays of shape (n,) or (n, size), and returning n values."""
    try:
        function.pfail_vectorized = True  # type: ignore[attr-defined]
    except AttributeError:  # a bound method or a built-in takes no attribute
        return vectorized(functools.partial(function))  # type: ignore[return-value]
    return function


def is_vectorized(function: object) -> bool:
    return any(hasattr(part, "pfail_vectorized") for part in (function, getattr(function, "func", None)))


def explain(error: BaseException) -> str:
    """An exception of the user's code in one line, with the place that raised it."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if "site-packages" not in frame.filename and frame.filename[0] != "<"]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return printable(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{place}")


def fault_of(error: BaseException) -> Fault:
    if not isinstance(error, Diverged):
        return Fault(explain(error), fatal=_is_of_the_set_up(error))
    try:
        return Fault(explain(error), divergence=Divergence.of(error))
    except (TypeError, ValueError) as flaw:
        return Fault(f"{explain(error)}, but what it reached cannot be read: {flaw}", fatal=True)


def _is_of_the_set_up(error: BaseException) -> bool:
    return isinstance(error, _OF_THE_SET_UP) and not isinstance(error, UnboundLocalError)


class FunctionSolver(Solver):
    """A function whose parameter names choose its variables."""

    _is_watched = False
    _at_start: tuple[str, Identity] | None = None

    def __init__(self, function: Callable[..., Any], outputs: Sequence[str] = ()) -> None:
        self.function, self.outputs, self.vectorized = function, tuple(outputs), is_vectorized(function)
        self.name = getattr(function, "__name__", type(function).__name__)
        self.is_built_in = str(getattr(getattr(function, "func", function), "__module__", "")).startswith("pfail.")
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(
                f"The parameters of {self.name} cannot be read. Wrap it in a def that names them."
            ) from None
        if any(p.kind is p.VAR_POSITIONAL for p in parameters) and len(parameters) == 1:
            raise InputError(f"{self.name}() takes *{parameters[0].name}. Name its variables, or take **x.")
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        bound = getattr(function, "keywords", {})  # what functools.partial has fixed stays fixed
        self.inputs = tuple(p.name for p in named if p.default is p.empty)
        self.optional = tuple(p.name for p in named if p.default is not p.empty and p.name not in bound)
        self.takes_rest = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._needs_copies = self.gave_truth_values = False
        self._read: Digests = {}
        self._obstacle: str | None = None
        self._positional = [p.name for p in named if p.kind is p.POSITIONAL_ONLY]

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        return named_variables(self.name, self.inputs, self.optional, variables)

    def fingerprint(self) -> str:
        return fingerprint(self.function, self._reading)

    def outline(self) -> Outline:
        function = getattr(self.function, "func", self.function)
        code = function if inspect.isroutine(function) else type(function)
        fixed = ", ".join(f"{key}={brief(value)}" for key, value in getattr(self.function, "keywords", {}).items())
        name = getattr(code, "__name__", self.name)
        return outline_of_code(f"The Python function {name}" + (f", with {fixed}" if fixed else ""), code)

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied.gives_all, copied._at_start = True, None
        return copied

    @property
    def _reading(self) -> object:
        return "all outputs" if self.gives_all else self.outputs

    def for_run(self, scope: Scope) -> Self:
        copied = copy.copy(self)
        copied._is_watched, copied._read = scope.watched, {}
        if scope.watched:
            time.sleep(FILE_CLOCK_TICK)  # so that a file saved just now is not taken for the first call's output
        return copied

    def model_identity(self) -> Identity:
        if self._at_start is None:
            state, identity = self._surveyed()
            self._at_start = state, _as_first_run.get(state, identity)
        return self._at_start[1]

    def cautions(self) -> list[str]:
        if not (self._at_start and self._obstacle):
            return []
        return [
            f"The model holds something that cannot be inspected ({self._obstacle[:80]}), so its stored calls can "
            'never be reused. Put it in a file and give it as pf.PythonFile("model.py:function").'
        ]

    def close(self) -> None:
        if self._at_start and (state := self._surveyed()[0]) != self._at_start[0]:
            first = self._at_start[1]
            _as_first_run[state] = Identity(first.key, first.known | self._read, first.folder)

    def _surveyed(self) -> tuple[str, Identity]:
        survey = Survey((self.function, self._reading))
        self._obstacle = survey.obstacle
        return fingerprint(survey.key, survey.dependencies), Identity(survey.key, survey.dependencies)

    def solve(self, inputs: Inputs) -> Solution:
        with watched() if self._is_watched else contextlib.nullcontext(Footprint()) as footprint:
            solution = self._solve(inputs)
        self._read.update(footprint.read)
        solution.footprint = footprint
        return solution

    def _solve(self, inputs: Inputs) -> Solution:
        n, k = count_points(inputs), len(self.outputs) or 1
        if not self.takes_rest:  # a coarse model is handed all that the fine one reads
            inputs = {name: x for name, x in inputs.items() if name in self.inputs or name in self.optional}
        opensees.load_if_imported_by(self.function)
        with np.errstate(all="ignore"):
            if self.vectorized:
                return self._solve_together(inputs, n, k)
            solution = Solution(np.full((n, k), np.nan), outputs=[None] * n if self.gives_all else None)
            columns = {name: x.tolist() if x.ndim == 1 else np.array(x) for name, x in inputs.items()}
            for row in range(n):
                try:
                    answer = self._call({name: column[row] for name, column in columns.items()}, None)
                    if self.gives_all:
                        solution.outputs[row], answer = answer[0], 0.0
                    solution.values[row] = answer
                except (Exception, SystemExit) as error:
                    solution.faults[row] = fault_of(error)
            return solution

    def _solve_together(self, inputs: Inputs, n: int, k: int) -> Solution:
        try:
            answer = self._call({name: self._guarded(x) for name, x in inputs.items()}, n)
            return Solution(np.zeros((n, k)), outputs=answer) if self.gives_all else Solution(answer)
        except (Exception, SystemExit) as error:
            if not self._needs_copies and any(word in str(error) for word in ("read-only", "writ", "inout")):
                self._needs_copies = True
                return self._solve_together(inputs, n, k)
            fault = fault_of(error)
        if n == 1 or fault.fatal:
            return Solution.failed(fault, n, k)
        # One bad point must not condemn the batch, so halve it.
        first = self._solve_together({name: x[: n // 2] for name, x in inputs.items()}, n // 2, k)
        second = self._solve_together({name: x[n // 2 :] for name, x in inputs.items()}, n - n // 2, k)
        faults = first.faults | {row + n // 2: fault for row, fault in second.faults.items()}
        halves = (half.outputs or [None] * len(half.values) for half in (first, second))
        outputs = [row for half in halves for row in half] if self.gives_all else None
        return Solution(np.vstack([first.values, second.values]), faults, outputs=outputs)

    def _guarded(self, values: Array) -> Array:
        """The same arrays go to other modes and into the store, so a function that writes to them gets copies."""
        guarded = values.copy() if self._needs_copies else values.view()
        guarded.flags.writeable = self._needs_copies
        return guarded

    def _so_far(self, returned: Any) -> Any:
        """What a function returned after its analysis had stopped, unless that is no outputs."""
        try:
            return returned if self.gives_all and as_arrays(returned, None) else None
        except TypeError:
            return None

    def _call(self, arguments: dict[str, Any], n: int | None) -> Any:
        positional = [arguments.pop(name) for name in self._positional if name in arguments]
        with opensees.watched_analyses(self.function) as analyses:
            try:
                returned = self.function(*positional, **arguments)
            except Exception as error:
                if analyses.has_diverged and not (isinstance(error, Diverged) or _is_of_the_set_up(error)):
                    raise Diverged(explain(error), analyses.reached) from None
                raise
        if analyses.has_diverged:
            raise Diverged(analyses.in_words(), analyses.reached, self._so_far(returned))
        if self.gives_all:
            return Stacked(as_arrays(returned, n), n or 1)
        if type(returned) is float and n is None and len(self.outputs) < 2:
            return returned
        self.gave_truth_values |= isinstance(returned, bool) or getattr(returned, "dtype", None) == np.bool_
        return as_responses(returned, self.outputs, n)


def named_variables(
    owner: str, required: Sequence[str], optional: Sequence[str], variables: Collection[str]
) -> tuple[str, ...]:
    for name in required:
        if name not in variables:
            raise InputError(f"{owner}() takes '{name}', which is not a variable. {suggest(name, variables)}")
    return (*required, *(name for name in optional if name in variables))


def as_responses(returned: Any, outputs: Sequence[str], n: int | None) -> Array:
    """What a user's function returned, as an array of shape (n, k). `n` is None for a single point."""
    k, rows = len(outputs) or 1, n or 1
    if isinstance(returned, Mapping) and outputs:
        if missing := [name for name in outputs if name not in returned]:
            raise KeyError(f"it returned no '{missing[0]}'; it has {brief(list(returned))}")
        returned = [returned[name] for name in outputs]
    if n is not None and outputs and isinstance(returned, list | tuple) and len(returned) == k:
        returned = np.column_stack([np.broadcast_to(column, (n,)) for column in returned])
    values = np.asarray(returned)
    fits = values.size == k if n is None else values.shape in ((n, k), (n,) if k == 1 else None)
    if values.dtype.kind not in "fiub" or not fits:
        wanted = f"{k} real number{'s' if k > 1 else ''}" + ("" if n is None else " for each point")
        hint = "; for arrays or outputs by name, state checks in place of a capacity"
        is_whole = isinstance(returned, Mapping) or values.size > rows * k
        raise TypeError(f"it must return {wanted}, not {brief(returned)}{hint if is_whole else ''}")
    return values.astype(float, copy=False).reshape(rows, k)


def named_values(solver: Solver, values: Array, outputs: Outputs | None) -> Outputs:
    """A solver's outputs; or its responses by name, if it gives no others."""
    if outputs is not None:
        return outputs
    return Stacked({name: values[:, k, None] for k, name in enumerate(solver.outputs or [UNNAMED])}, len(values))


class ExpressionSolver(Solver):
    """A checked formula."""

    vectorized = True
    _may_be_an_array = False

    def __init__(self, text: str) -> None:
        self.expression = Expression(text)

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        return self.expression.variables(variables)

    def fingerprint(self) -> str:
        return fingerprint("expression", self.expression.text)

    def outline(self) -> Outline:
        return Outline(self.expression.text)

    def model_identity(self) -> Identity:
        return Identity(fingerprint("expression", self.expression.steps()))

    def known_outputs(self) -> tuple[str, ...]:
        return (UNNAMED,)

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied._may_be_an_array = True
        return copied

    def validate(self, inputs: Inputs) -> None:
        self.expression.values(inputs) if self._may_be_an_array else self.expression(inputs)

    def solve(self, inputs: Inputs) -> Solution:
        if self._may_be_an_array and (array := self.expression.values(inputs)).shape[1] > 1:
            return Solution(array.max(axis=1, keepdims=True), outputs=Stacked({UNNAMED: array}, len(array)))
        values, n = self.expression(inputs), count_points(inputs)
        return Solution((values if len(values) == n else np.repeat(values, n))[:, None])


class Bundle(Bundled):
    """Several one-response solvers as one, with a response from each."""

    def __init__(self, parts: Mapping[str, Solver]) -> None:
        self.parts, self.outputs = list(parts.values()), tuple(parts)
        self.vectorized = all(part.vectorized for part in self.parts)
        self.in_process = any(part.in_process for part in self.parts)
        self.takes_rest = any(part.takes_rest for part in self.parts)
        self.gives_all = any(part.gives_all for part in self.parts)

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.reads(variables)))

    def fingerprint(self) -> str:
        return fingerprint(self.outputs, [part.fingerprint() for part in self.parts])

    def giving_all(self) -> "Bundle":
        return Bundle({name: part.giving_all() for name, part in zip(self.outputs, self.parts, strict=True)})

    def ignoring(self, patterns: Collection[str]) -> "Bundle":
        return Bundle({name: part.ignoring(patterns) for name, part in zip(self.outputs, self.parts, strict=True)})

    def readouts(self) -> dict[str, Readout]:
        each = zip(self.outputs, self.parts, strict=True)
        return {name: readout for name, part in each for readout in part.readouts().values()}

    def for_run(self, scope: Scope) -> "Bundle":
        return Bundle({name: part.for_run(scope) for name, part in zip(self.outputs, self.parts, strict=True)})

    def model_identity(self) -> Identity:
        each = [part.model_identity() for part in self.parts]
        known = {
            f"{name} in {mode}" if split(name)[0] == VALUE else name: digest
            for mode, identity in zip(self.outputs, each, strict=True)
            for name, digest in identity.known.items()
        }
        folders = [identity.folder for identity, part in zip(each, self.parts, strict=True) if not part.in_process]
        key = fingerprint(self.outputs, [identity.key for identity in each])
        return Identity(key, known, next(iter(folders), each[0].folder))

    def cautions(self) -> list[str]:
        return [caution for part in self.parts for caution in part.cautions()]

    def validate(self, inputs: Inputs) -> None:
        for part in self.parts:
            part.validate(self._share(part, inputs))

    def solve(self, inputs: Inputs) -> Solution:
        n = count_points(inputs)
        solutions = [part.solve(self._share(part, inputs)) for part in self.parts]
        values = np.hstack([np.broadcast_to(solution.values, (n, 1)) for solution in solutions])
        faults = [(row, fault) for solution in solutions for row, fault in solution.faults.items()]
        gravest_last = sorted(faults, key=lambda pair: (pair[1].fatal, pair[1].timed_out))
        footprint = functools.reduce(Footprint.__or__, (solution.footprint for solution in solutions))
        mesh = next((solution.mesh for solution in solutions if solution.mesh), None)
        return Solution(values, dict(gravest_last), footprint, self._joined(solutions, values), mesh)

    def _joined(self, solutions: list[Solution], values: Array) -> list[Arrays] | None:
        """A part's one output takes the part's name. One that names its own keeps those names."""
        if all(solution.outputs is None for solution in solutions):
            return None
        joined: list[Arrays] = [{} for _ in values]
        for k, (name, part, solution) in enumerate(zip(self.outputs, self.parts, solutions, strict=True)):
            given = solution.outputs
            given = Stacked(as_arrays(given, len(values)), len(values)) if isinstance(given, Mapping) else given
            for row, own in zip(joined, named_values(part, values[:, k, None], given), strict=True):
                for field, array in (own or {}).items():
                    stem, dot, rest = field.partition(".")
                    key = name + dot + rest if stem in (UNNAMED, *part.outputs) else field
                    if row.setdefault(key, array) is not array:
                        raise InputError(f"Two of the responses give an output '{key}'. Rename one.")
        return joined

    def reload(self) -> None:
        for part in self.parts:
            part.reload()

    def close(self) -> None:
        for part in self.parts:
            part.close()

    @staticmethod
    def _share(part: Solver, inputs: Inputs) -> Inputs:
        return inputs if part.takes_rest else {name: inputs[name] for name in part.reads(inputs)}


def python_code(solver: Solver) -> object:
    """The Python objects that decide the answers of a solver in this process."""
    if isinstance(solver, Bundle):
        return [python_code(part) for part in solver.parts]
    if isinstance(solver, FunctionSolver):
        return solver.function if type(solver) is FunctionSolver else None  # the other kind travels as its file
    return solver if solver.in_process and not is_formula(solver) else None


def is_formula(solver: Solver) -> bool:
    """Whether it has only expressions, whose answers depend on nothing but the point."""
    if isinstance(solver, Bundle):
        return all(map(is_formula, solver.parts))
    return isinstance(solver, ExpressionSolver | Limits)


def as_solver(role: str, given: Any, outputs: Sequence[str] = ()) -> Solver:
    """A response or capacity as the user gave it: a solver, function, expression, number, or several by name."""
    if isinstance(given, Solver):
        return given
    if isinstance(given, str):
        return ExpressionSolver(given)
    if isinstance(given, Mapping) and given:
        return Bundle({str(name): as_solver(f"{role} '{name}'", part) for name, part in given.items()})
    if callable(given):
        return FunctionSolver(given, outputs)
    if isinstance(given, int | float | np.number):
        return ExpressionSolver(repr(real(role, given)))
    raise InputError(f"{role} must be a function, an expression, a number or a solver, not {brief(given)}.")
