"""A reliability problem: variables, a response, a capacity, and what counts as failure."""

import copy
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from pfail.common.errors import InputError, located, one_of, printable, real, texts, whole
from pfail.common.expression import canonical
from pfail.common.formula import Formula
from pfail.common.types import Array, Arrays, Inputs
from pfail.problem.analysis import File
from pfail.problem.as_checks import as_checks
from pfail.problem.axes import axis_of, meetings
from pfail.problem.bounds import Believable
from pfail.problem.bounds import response_bounds as checked_bounds
from pfail.problem.checks import Checks, Limits, excess_of
from pfail.problem.cover import Cover
from pfail.problem.derived import Derived
from pfail.problem.evidence import Evidence
from pfail.problem.functions import as_solver, python_code
from pfail.problem.labels import KINDS_OF_LABEL, checked_labels
from pfail.problem.margin import as_margin
from pfail.problem.outputs import UNNAMED, output_of
from pfail.problem.resources import Resources
from pfail.problem.sides import as_cut_sets, as_sides, by_mode, formulas_of, require_one_form, split_names
from pfail.problem.solver import Solver, parts_of
from pfail.problem.variation import varied_capacity, varied_variable
from pfail.variables.copula import Copula
from pfail.variables.distribution import Distribution
from pfail.variables.file_set import FileSet
from pfail.variables.processes import finer_times
from pfail.variables.space import Space, checked_variables, is_random
from pfail.variables.times import TIME, Times

FAILURE_POLICIES = ("stop", "fail", "bound")
_NOT_OF_THE_STRUCTURE = {"on_failure", "name", "target_beta", "annual_target_beta"}
_HIGHEST_BETA = 38.0  # Φ(−β) underflows here


class _Variables(dict[str, Distribution | float]):
    """A dictionary that can be read and copied, but not changed."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError("A problem cannot be changed. Make another with problem.replace(variables=...) or varied().")

    __setitem__ = __delitem__ = __ior__ = update = pop = popitem = clear = setdefault = _refuse  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Problem:
    """Failure is a check that does not hold, `response` ≥ `capacity`, `margin(R, S)` ≤ 0, or `limit_state` ≤ 0.

    A problem is frozen: it keeps its own copy of what it is given, and `replace` makes another.

    Args:
        variables: distributions and constants by name.
        response: the slow side S, as a function, an expression or a solver. For a system, several by name, or one
            that returns several.
        capacity: the cheap side R, as a function, an expression or a number. For a system, one for each mode by name.
        checks: in place of a capacity, inequalities by name over the response's outputs and the variables, as
            {"yield": "max(stress) <= fy"}. Each holds while the structure is safe; for an array, if every element does.
        derived: expressions by name, which markers, functions and checks can use as they do variables.
        limit_state: g, in place of a response and a capacity. For a system, several by name.
        margin: a function f(R, S), or an expression in R and S, in place of R − S.
        correlation: Pearson correlations of the physical variables, as (name, name, value).
        rank_correlation: Spearman's rank correlations, in the same form.
        system: "series", "parallel", or cut sets: lists of the modes that cause failure when all fail together.
        response_bounds: (lowest, highest) believable value, or such pairs by mode. A call outside them has failed.
        on_failure: what a failed call does: "stop" the run, count as a "fail"ure, or "bound" Pf both ways.
        retries: how often a failed call is tried again at once.
        version: change it when something that the fingerprint cannot see has changed.
        name: heads the report and names the MLflow experiment.
        target_beta: the reliability index that the structure must reach. A result's verdict is about this.
        annual_target_beta: with time, the one for a single year. The result says when the annual β falls under it.
        about: a few sentences for the report on what is analysed.
        units, sources, descriptions: text for the report, by the name of a variable, derived quantity, output or check.
            Nothing is converted.
        coarse: a cheaper model with the same outputs, such as a coarser mesh, given as the response or limit state is.
            The default method learns from it. The answer is always that of the fine model.
        coarse_cost: what a call of it costs, as a share of a fine one. It is measured if not given.
        copulas: dependence other than by correlations, as [pf.Copula("frank", ["a", "b"], tau=0.5)].
        given: evidence: inequalities that held, as "R >= 900"; `pf.Measured`; and `pf.Survived`. Pf is then given it.
        time: the times at which the checks must hold, as range(1, 51). They are the array `t`.
        ignore: files, environment variables and globals that the model reads, but that do not affect its answers.
    """

    _fine_reads = frozenset[str]()
    learnt_over: "Problem | None" = None
    """For a member of a `Family`, the whole of that."""
    optimisation: Mapping[str, Any] = MappingProxyType({})
    """The arguments of `optimise` that its file gives."""
    resources = Resources()
    """What its file asks of a cluster."""
    cover: Cover = Cover()
    """What its file adds to a report."""

    def __init__(
        self,
        variables: Mapping[str, Any],
        response: Any = None,
        capacity: Any = None,
        *,
        limit_state: Any = None,
        margin: Callable[..., Any] | str | None = None,
        correlation: Sequence[Sequence[Any]] | None = None,
        rank_correlation: Sequence[Sequence[Any]] | None = None,
        system: str | Sequence[Sequence[str]] | None = None,
        response_bounds: Any = None,
        on_failure: str = "stop",
        retries: int = 1,
        version: str | int | None = None,
        name: str | None = None,
        ignore: Sequence[str] = (),
        checks: Mapping[str, str] | str | None = None,
        derived: Mapping[str, str | float] | None = None,
        target_beta: float | None = None,
        about: str | None = None,
        units: Mapping[str, str] | None = None,
        sources: Mapping[str, str] | None = None,
        descriptions: Mapping[str, str] | None = None,
        coarse: Any = None,
        coarse_cost: float | None = None,
        copulas: Sequence[Copula] | None = None,
        given: Sequence[Any] | None = None,
        time: Sequence[float] | None = None,
        annual_target_beta: float | None = None,
    ) -> None:
        self._written = {key: _copied(value) for key, value in locals().items() if key != "self"}
        one_of("on_failure", on_failure, FAILURE_POLICIES)
        self.name, self.version = printable("" if name is None else str(name)) or "pfail", version
        self.on_failure, self.retries = on_failure, whole("retries", retries, 0, 100)
        self.source: str | None = None
        """The name or file that it was loaded from."""
        self.notes: tuple[str, ...] = ()
        """Warnings about how its files were read."""
        self.files: tuple[File, ...] = ()
        """Those that it was read from, as they were then."""
        self.target_beta, self.about = checked_target(target_beta), "" if about is None else str(about)
        self.annual_target_beta = checked_target(annual_target_beta)
        self.ignore = texts("ignore", ignore)
        self.variables: dict[str, Distribution | float] = _Variables(checked_variables(variables, time))
        self.times = next(
            (distribution.values for distribution in self.variables.values() if isinstance(distribution, Times)), None
        )
        self.stated_times = self.times
        """Those that results are given at. A process in time may need more between them."""
        stated = (("Pearson", correlation), ("rank", rank_correlation))
        self._state_failure(response, capacity, limit_state, margin, checks)
        self._set_modes(system, given)
        self._lay_out_space()
        self.correlations = [(*row, kind) for kind, rows in stated for row in rows or ()]
        self._validate()
        self.units, self.sources, self.descriptions = (
            checked_labels(kind, self._written[kind], self._labelled_names()) for kind in KINDS_OF_LABEL
        )
        if coarse is None and coarse_cost is not None:
            raise InputError("coarse_cost is the cost of a coarse model, and there is none. Give coarse too.")
        self.coarse_cost = None if coarse_cost is None else real("coarse_cost (0.02 means 2%)", coarse_cost, 0, 1)
        self.coarse = None if coarse is None else self._with_coarse(coarse)
        """The same problem, in the same standard space, with the coarse model in the place of the fine one."""
        self._refine_time()
        vars(self)["_is_frozen"] = True

    def _state_failure(self, response: Any, capacity: Any, limit_state: Any, margin: Any, checks: Any) -> None:
        """The solver, and either the checks or the capacity."""
        has_time = self.times is not None
        is_bare = has_time and response is None and checks is not None
        require_one_form("0" if is_bare else response, capacity, limit_state, margin, checks)
        if has_time and checks is None:
            response, checks = as_checks(by_mode(response), by_mode(capacity), by_mode(limit_state), margin)
            limit_state, is_bare = None, response is None
        self.is_limit_state = limit_state is not None
        if checks is None:
            slow_side = limit_state if self.is_limit_state else response
            self.solver, self.capacity = as_sides(slow_side, capacity, self._written["system"])
        else:
            self.solver = as_solver("The response", "0" if is_bare else by_mode(response)).giving_all()
        if self.ignore:
            self.solver = self.solver.ignoring(self.ignore)
        self.width = len(self.solver.outputs) or 1
        """How many values the solver gives for a point, besides any whole outputs."""
        self.output_formulas, self._peaks = formulas_of(self.solver)
        """Over the stored arrays, for a solver that keeps its outputs in parts."""
        self.derived = Derived(self._written["derived"], self.variables, self.output_formulas)
        self.checks = None if checks is None else Checks(checks, self.variables, self._defined, is_bare)

    def _set_modes(self, system: Any, given: Any) -> None:
        self.own_modes = self.checks.names if self.checks else self.solver.outputs or (UNNAMED,)
        """Those that can make it fail. Evidence on outputs adds others, which are in no cut set."""
        self.cut_sets = as_cut_sets(system, self.own_modes)
        self.evidence = self._evidence(given)
        self.modes = self.checks.names if self.checks else self.own_modes
        self.is_series = self.cut_sets == as_cut_sets("series", self.modes)
        self.margin, bounds = as_margin(self.stated_margin), self._written["response_bounds"]
        self.response_bounds = None if self.checks else checked_bounds(bounds, self.modes)
        self.believable = Believable(self.response_bounds, self.checks, self.output_formulas, bounds)

    def _lay_out_space(self) -> None:
        if self.checks:
            self.solver_reads, self._capacity_reads = self._split_by(self.checks)
        else:
            sides = self.solver, self.capacity
            self.solver_reads, self._capacity_reads = split_names(
                *sides, self.variables, self.derived, self._fine_reads
            )
        self.response_inputs, self.capacity_inputs = map(self._behind, (self.solver_reads, self._capacity_reads))
        self.space = self.space_of(self.variables, self.dependence)
        if not self.space.dim:
            raise InputError("Neither side uses a random variable, so there is no probability. Check the names.")
        self.demands: list[Formula | None] = [None if self.is_limit_state else self._peaks.get(x) for x in self.modes]
        """Each mode's S over the stored outputs and the variables, where more than its one number is known."""
        if self.checks:
            self._arrange(self.checks, self.output_formulas)

    def _validate(self) -> None:
        origin = np.zeros((1, self.space.dim))
        if self.evidence:
            self.evidence.validate(self.space.some(origin, self.evidence.variables), self.space.columns)
            self.evidence.blur(self.space)
        self.solver.validate(self.solver_inputs(self.response_values(origin)))
        self.capacity.validate(self.capacity_values(origin))
        for part in parts_of(self.solver):
            part.validate_scatter(self._few_inputs)

    def _refine_time(self) -> None:
        finer = None if self.times is None else finer_times(self.variables, self.times, self._can_refine())
        if finer is not None:
            as_stated = {"_written": self._written, "stated_times": self.times}
            refined: dict[str, Any] = self._written | {"time": finer}
            Problem.__init__(self, **refined)
            vars(self).update(as_stated)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "resources" and vars(self).get("coarse"):
            vars(self)["coarse"].resources = value
        if name not in ("name", "source", "notes", "files", "optimisation", "cover", "resources") and vars(self).get(
            "_is_frozen"
        ):
            raise InputError(f"A problem cannot be changed. Make another with problem.replace({name}=...).")
        super().__setattr__(name, value)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed."""
        for key in changes:
            one_of("argument", key, self._written)
        arguments: dict[str, Any] = self._written | {"name": self.name} | changes
        arguments |= {key: changes.get(key) for key in KINDS_OF_LABEL}
        copied = Problem(**arguments)
        # These are not checked again, since what they name may have gone.
        vars(copied).update({key: getattr(self, key) for key in KINDS_OF_LABEL if key not in changes})
        copied.source = self.source if changes.keys() <= _NOT_OF_THE_STRUCTURE else None
        copied.notes, copied.files, copied.optimisation = self.notes, self.files, dict(self.optimisation)
        copied.cover, copied.resources = self.cover, self.resources
        return copied

    def with_sides(self, solver: Solver, capacity: Solver) -> "Problem":
        """The problem with the solvers that one run has opened."""
        for side, inputs in ((solver, self.solver_reads), (capacity, self._capacity_reads)):
            if not set(side.reads(self._names)) <= set(inputs):
                raise InputError(
                    "The model's files now use other variables than when the problem was made. Load it again."
                )
        copied = copy.copy(self)
        vars(copied).update(solver=solver, capacity=capacity)
        return copied

    def with_coarse(self, coarse: "Problem") -> "Problem":
        """With the coarse problem as a run has opened it."""
        copied = copy.copy(self)
        vars(copied).update(coarse=coarse)
        return copied

    def with_distribution(self, name: str, distribution: Distribution) -> "Problem":
        """For sampling alone: one random variable has another distribution, and no solver is checked again."""
        copied, variables = copy.copy(self), {**self.variables, name: distribution}
        vars(copied).update(variables=variables, space=self.space_of(variables, self.dependence))
        return copied

    def with_only(self, mode: int) -> "Problem":
        """It fails when that one mode does. The others are still solved and learnt."""
        copied = copy.copy(self)
        vars(copied).update(cut_sets=[[mode]], is_series=len(self.modes) == 1)
        return copied

    @property
    def series_modes(self) -> list[int]:
        """Those that fail the system alone."""
        return [cut[0] for cut in self.cut_sets if len(cut) == 1]

    @property
    def dependence(self) -> tuple[Any, ...]:
        """As `Space` takes it."""
        return self._written["correlation"], self._written["rank_correlation"], self._written["copulas"]

    @property
    def stated_margin(self) -> Any:
        return self._written["margin"]

    def python_code(self) -> tuple[object, object, object]:
        """All of it that runs in this process."""
        margin = self._written["margin"]
        return python_code(self.solver), python_code(self.capacity), margin if callable(margin) else None

    def varied(self, changes: Mapping[str, float]) -> "Problem":
        """The problem with new values for "variable.parameter", "constant" or a constant "capacity[.mode]"."""
        variables = dict(self.variables)
        others: dict[str, Any] = {}
        for path, value in changes.items():
            name, _, parameter = canonical(path).partition(".")
            if name == "capacity" and name not in variables and not (self.is_limit_state or self.checks):
                stated = others.get("capacity") or self._written["capacity"]
                others["capacity"] = varied_capacity(stated, self.modes, self._names, parameter, real(path, value))
            else:
                variables[name] = varied_variable(variables, canonical(path), value)
        return self.replace(variables=variables, **others)

    def response_values(self, u: Array) -> Arrays:
        values = self.space.physical(u, self.space.response_names)
        return {name: values[name] for name in self.response_inputs}

    def capacity_values(self, u: Array) -> Arrays:
        values = self.space.physical(u, self.space.capacity_names)
        return self.derived.values(self._capacity_reads, values)

    def capacity_at(self, variables: Arrays) -> Array:
        return self.capacity.solve(self.derived.values(self._capacity_reads, variables)).values

    def solver_inputs(self, inputs: Inputs) -> Inputs:
        """What the solver is handed for these values of the response's variables."""
        inputs = self.derived.values(self.solver_reads, inputs) if self.derived.texts else inputs
        return {**inputs, **{name: own.at(inputs[name]) for name, own in self.file_sets.items() if name in inputs}}

    @property
    def file_sets(self) -> dict[str, FileSet]:
        """Of the variables whose files the solver is given."""
        each = ((name, getattr(self.variables.get(name), "files", None)) for name in self.solver_reads)
        return {name: files for name, files in each if files}

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.space.dim} random variables, {self.space.response_dim} in the response>"

    @property
    def _names(self) -> dict[str, None]:
        return dict.fromkeys([*self.variables, *self.derived.texts])

    def _few_inputs(self) -> Inputs:
        return self.solver_inputs(self.response_values(np.random.default_rng(0).standard_normal((20, self.space.dim))))

    def _can_refine(self) -> bool:
        """Whether more times would leave the problem's meaning as it is."""
        timed = {name for name, distribution in self.variables.items() if axis_of(distribution, self.times).is_time}
        is_continuous = all(name == TIME or getattr(self.variables[name], "is_continuous", False) for name in timed)
        checks = self.checks.each if self.checks else []
        reduced = {name for check in checks for names in meetings(excess_of(check), False)[:-1] for name in names}
        has_history = any("history" in check.text for check in checks)
        others = {*self.response_inputs, *reduced, *(self.evidence.names if self.evidence else ())}
        return is_continuous and not has_history and timed.isdisjoint(others)

    def space_of(self, variables: dict[str, Distribution | float], dependence: tuple[Any, ...]) -> Space:
        known = [name for name in self.evidence.variables if name not in self.response_inputs] if self.evidence else []
        return Space(variables, self.response_inputs, [*self.capacity_inputs, *known], *dependence)

    def _evidence(self, given: Any) -> Evidence | None:
        if given is None or (isinstance(given, list | tuple) and not given):
            return None
        own = list(self.checks.each) if self.checks else None
        evidence = Evidence(given, self.variables, self._defined, own, self.own_modes, self.times)
        if evidence.survived is not None and any(cut[1:] for cut in self.cut_sets):
            raise InputError("Survived needs a series system, in which every check has held. State what held instead.")
        if self.checks:
            self.checks.extend(evidence.hidden, evidence.names)
        return evidence

    def _with_coarse(self, coarse: Any) -> "Problem":
        copied = Problem.__new__(Problem)
        copied._fine_reads = frozenset(self.solver_reads)
        side = "response" if self._written["limit_state"] is None else "limit_state"
        changes = {side: coarse, "name": f"{self.name} (coarse)"}
        changes |= dict.fromkeys(["coarse", "coarse_cost", *KINDS_OF_LABEL]) | {"on_failure": "stop"}
        with located("The coarse model"):
            Problem.__init__(copied, **self._written | changes)
        more = [name for name in copied.response_inputs if name in copied.space.columns.keys() - self.response_inputs]
        if more:
            raise InputError(f"The coarse model reads '{more[0]}', which the fine one does not. Give both the same.")
        if copied.modes != self.modes:
            raise InputError(f"The coarse model must give the fine one's outputs, in order: {', '.join(self.modes)}.")
        return copied

    @property
    def _defined(self) -> dict[str, Formula]:
        return self.output_formulas | self.derived.formulas

    def _labelled_names(self) -> set[str] | None:
        outputs = self.solver.known_outputs()
        if self.checks and outputs is None:
            return None
        outputs = outputs or tuple(self.checks.fields if self.checks else ())
        return {*self._names, *map(canonical, self.modes), *map(output_of, outputs)}

    def _split_by(self, checks: Checks) -> tuple[list[str], list[str]]:
        """What the solver reads must not depend on the checks, or a new check would lose the stored calls."""
        named = {*self.solver.reads(self._names), *self._fine_reads}
        response = [x for x in self._names if x in named or (self.solver.takes_rest and x in self.variables)]
        random = {name for name in self._behind(response) if is_random(self.variables[name])}
        return response, [name for name in checks.variables if name not in random]

    def _behind(self, names: list[str]) -> list[str]:
        needed = self.derived.variables_behind(names)
        return [name for name in self.variables if name in needed]

    def _arrange(self, checks: Checks, arrays: dict[str, Formula]) -> None:
        known = self.solver.known_outputs()
        if known is not None:
            checks.require_outputs(
                [field for name in known for field in (arrays[name].names if name in arrays else [name])]
            )
        solved = {name for name in self.response_inputs if name in self.space.columns}
        typical = self.space.everything(np.zeros((1, self.space.dim)))
        checks.arrange(solved, self.space.columns.keys() - solved, bool(self.space.links), typical)
        if self.times is not None:
            checks.arrange_over_time(len(self.times), len(self.own_modes))
        axes = {name: axis_of(distribution, self.times) for name, distribution in self.variables.items()}
        checks.pair_by(axes, reads_time=any(axes[name].is_time for name in self.response_inputs))
        self.capacity = Limits(checks, self._capacity_reads)
        self.demands = [mode.by_time or mode.demand for mode in checks.modes]


def checked_target(beta: Any) -> float | None:
    return None if beta is None else real("target_beta", beta, -_HIGHEST_BETA, _HIGHEST_BETA)


def _copied(given: Any) -> Any:
    """The containers are copied, and the functions and distributions in them shared."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(_copied, given))
    return given.copy() if isinstance(given, np.ndarray) else given
