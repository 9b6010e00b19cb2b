"""A reliability problem: variables, a response, a capacity, and what counts as failure."""

import copy
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from pfail.common.errors import InputError, brief, one_of, printable, real, suggest, texts, whole
from pfail.common.expression import Expression, canonical
from pfail.common.formula import Formula
from pfail.common.types import Array, Arrays, Inputs
from pfail.identity.dependencies import Identity
from pfail.identity.objects import fingerprint
from pfail.problem.analysis import File
from pfail.problem.as_checks import as_checks
from pfail.problem.axes import axis_of, meetings
from pfail.problem.bounds import Believable
from pfail.problem.bounds import response_bounds as checked_bounds
from pfail.problem.checks import Checks, Limits, excess_of
from pfail.problem.derived import Derived
from pfail.problem.evidence import Evidence
from pfail.problem.functions import as_solver, explain, is_vectorized, python_code
from pfail.problem.outputs import UNNAMED
from pfail.problem.solver import Solver, parts_of
from pfail.variables.copula import Copula
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import Distribution
from pfail.variables.families import SciPy
from pfail.variables.field import Field
from pfail.variables.processes import finer_times
from pfail.variables.space import Space, checked_variables, is_random
from pfail.variables.times import TIME, Times

FAILURE_POLICIES = ("stop", "fail", "bound")
_LABELS = ("units", "sources", "descriptions")
_NOT_OF_THE_STRUCTURE = {"on_failure", "name", "target_beta", "annual_target_beta"}
_CHEAP_POINTS = 5000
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
        self.times = next((law.values for law in self.variables.values() if isinstance(law, Times)), None)
        is_bare = time is not None and response is None and checks is not None
        _require_one_form("0" if is_bare else response, capacity, limit_state, margin, checks)
        if time is not None and checks is None:
            response, checks = as_checks(_by_name(response), _by_name(capacity), _by_name(limit_state), margin)
            limit_state, is_bare = None, response is None
        self.is_limit_state = limit_state is not None
        if checks is None:
            self.solver, self.capacity = _sides(limit_state if self.is_limit_state else response, capacity, system)
        else:
            self.solver = as_solver("The response", "0" if is_bare else _by_name(response)).giving_all()
        self.solver = self.solver.ignoring(self.ignore) if self.ignore else self.solver
        self.width = len(self.solver.outputs) or 1
        """How many values the solver gives for a point, besides any whole outputs."""
        arrays, peaks = _readouts(self.solver)
        self.output_formulas = arrays
        """Over the stored arrays, for a solver that keeps its outputs in parts."""
        self.derived = Derived(derived, self.variables, arrays)
        self.checks = (
            None if checks is None else Checks(checks, self.variables, arrays | self.derived.formulas, is_bare)
        )
        self.own_modes = self.checks.names if self.checks else self.solver.outputs or (UNNAMED,)
        """Those that can make it fail. Evidence on outputs adds others, which are in no cut set."""
        self.cut_sets = _cut_sets(system, self.own_modes)
        self.evidence = self._evidence(given, arrays)
        self.modes = self.checks.names if self.checks else self.own_modes
        self.is_series = self.cut_sets == _cut_sets("series", self.modes)
        self.margin = _margin(margin)
        self.response_bounds = None if self.checks else checked_bounds(response_bounds, self.modes)
        self.believable = Believable(self.response_bounds, self.checks, arrays, response_bounds)
        self.solver_reads, self._capacity_reads = self._split()
        self.response_inputs, self.capacity_inputs = map(self._behind, (self.solver_reads, self._capacity_reads))
        self.space = self._space(self.variables)
        stated = (("Pearson", correlation), ("rank", rank_correlation))
        self.correlations = [(*row, kind) for kind, rows in stated for row in rows or ()]
        if not self.space.dim:
            raise InputError("Neither side uses a random variable, so there is no probability. Check the names.")
        origin = np.zeros((1, self.space.dim))
        self.demands: list[Formula | None] = [None if self.is_limit_state else peaks.get(mode) for mode in self.modes]
        """Each mode's S over the stored outputs and the variables, where more than its one number is known."""
        if self.checks:
            self._arrange(self.checks, arrays)
        if self.evidence:
            self.evidence.validate(self.space.some(origin, self.evidence.variables), self.space.columns)
            self.evidence.blur(self.space)
        self.solver.validate(self.solver_inputs(self.response_values(origin)))
        self.capacity.validate(self.capacity_values(origin))
        for part in parts_of(self.solver):
            part.validate_scatter(self._few_inputs)
        self.units, self.sources, self.descriptions = (self._labels(key) for key in _LABELS)
        if coarse is not None and time is not None:
            raise InputError("A problem with time cannot use a coarse model. Leave out one of the two.")
        if coarse is None and coarse_cost is not None:
            raise InputError("coarse_cost is the cost of a coarse model, and there is none. Give coarse too.")
        self.coarse_cost = None if coarse_cost is None else real("coarse_cost (0.02 means 2%)", coarse_cost, 0, 1)
        self.coarse = None if coarse is None else self._with_coarse(coarse)
        """The same problem, in the same standard space, with the coarse model in the place of the fine one."""
        self.stated_times = self.times
        """Those that results are given at. A process in time may need more between them."""
        finer = None if self.times is None else finer_times(self.variables, self.times, self._can_refine())
        if finer is None:
            self._is_frozen = True
        else:
            as_stated = {"_written": self._written, "stated_times": self.times}
            refined: dict[str, Any] = self._written | {"time": finer}
            Problem.__init__(self, **refined)
            vars(self).update(as_stated)

    def __setattr__(self, name: str, value: object) -> None:
        if name not in ("name", "source", "notes", "files", "optimisation") and vars(self).get("_is_frozen"):
            raise InputError(f"A problem cannot be changed. Make another with problem.replace({name}=...).")
        super().__setattr__(name, value)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed."""
        for key in changes:
            one_of("argument", key, self._written)
        arguments: dict[str, Any] = self._written | {"name": self.name} | changes
        arguments |= {key: changes.get(key) for key in _LABELS}
        twin = Problem(**arguments)
        # These are not checked again, since what they name may have gone.
        vars(twin).update({key: getattr(self, key) for key in _LABELS if key not in changes})
        twin.source = self.source if changes.keys() <= _NOT_OF_THE_STRUCTURE else None
        twin.notes, twin.files, twin.optimisation = self.notes, self.files, dict(self.optimisation)
        return twin

    def with_sides(self, solver: Solver, capacity: Solver) -> "Problem":
        """The problem with the solvers that one run has opened."""
        for side, inputs in ((solver, self.solver_reads), (capacity, self._capacity_reads)):
            if not set(side.reads(self._names)) <= set(inputs):
                raise InputError(
                    "The model's files now use other variables than when the problem was made. Load it again."
                )
        twin = copy.copy(self)
        vars(twin).update(solver=solver, capacity=capacity)
        return twin

    def with_coarse(self, coarse: "Problem") -> "Problem":
        """With the coarse problem as a run has opened it."""
        twin = copy.copy(self)
        vars(twin).update(coarse=coarse)
        return twin

    def with_law(self, name: str, law: Distribution) -> "Problem":
        """For sampling alone: one random variable has another distribution, and no solver is checked again."""
        twin, variables = copy.copy(self), {**self.variables, name: law}
        vars(twin).update(variables=variables, space=self._space(variables))
        return twin

    def reduced(self) -> "Problem":
        """Each field that the solver reads has columns only for its leading terms. The solver still gets all of it.

        Rare values of a discrete variable are moved to the tails.
        """
        twin, cheap = self, [side for check in (self.checks.each if self.checks else ()) for side in check.sides]
        for name, own in self.space.random.items():
            if isinstance(own, Discrete) and not self.space.is_dependent(name):
                twin = twin.with_law(name, own.with_rare_values_outermost())
        checked = len(cheap)
        cheap += [item.formula for item in (self.evidence.items if self.evidence else ()) if item.formula]
        for name in self.space.response_names:
            if isinstance(law := self.variables[name], Field) and not law.is_reduced:
                wholly = [x.with_elements_named([name]) if k >= checked else x for k, x in enumerate(cheap)]
                if (law.size or 0) > _CHEAP_POINTS and any(name in formula.names for formula in wholly):
                    raise InputError(
                        f"The field '{name}' has over {_CHEAP_POINTS:,} points, too many for a check to read at every "
                        "sample. Let the solver return what the check needs of it."
                    )
                twin = twin.with_law(name, law.reduced([k for formula in cheap for k in formula.elements_of(name)]))
        return twin.with_coarse(self.coarse.reduced()) if twin is not self and self.coarse else twin

    def with_only(self, mode: int) -> "Problem":
        """It fails when that one mode does. The others are still solved and learnt."""
        twin = copy.copy(self)
        vars(twin).update(cut_sets=[[mode]], is_series=len(self.modes) == 1)
        return twin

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
                others["capacity"] = self._with_capacity(others.get("capacity"), parameter, real(path, value))
            elif name not in variables:
                raise InputError(f"'{name}' is not a variable, so it cannot vary. {suggest(name, variables)}")
            elif isinstance(law := variables[name], Distribution):
                if not parameter:
                    raise InputError(
                        f"Say which parameter of '{name}' varies, as {name}.{next(iter(law.parameters), 'shift')}."
                    )
                variables[name] = law.replace(**{parameter: value})
            elif parameter:
                raise InputError(f"'{name}' is a constant with no '{parameter}'. Vary it as {name}=...")
            else:
                variables[name] = value
        return self.replace(variables=variables, **others)

    def _with_capacity(self, changed: Any, mode: str, value: float) -> Any:
        stated = changed or _by_name(self._written["capacity"])
        each = dict(stated) if isinstance(stated, Mapping) else dict.fromkeys(self.modes, stated)
        if len(self.modes) > 1 and mode not in each:
            raise InputError(f"Say which mode's capacity varies, as capacity.{self.modes[0]}.")
        if random := as_solver("The capacity", each[mode if len(self.modes) > 1 else self.modes[0]]).reads(self._names):
            raise InputError(
                f"That capacity is no plain number. Vary what it depends on instead: {', '.join(random[:8])}."
            )
        return each | {mode: value} if len(self.modes) > 1 else value

    def response_values(self, u: Array) -> Arrays:
        values = self.space.physical(u, self.space.response_names)
        return {name: values[name] for name in self.response_inputs}

    def capacity_values(self, u: Array) -> Arrays:
        values = self.space.physical(u, self.space.capacity_names)
        return self.derived.values(self._capacity_reads, values)

    def solver_inputs(self, inputs: Inputs) -> Inputs:
        """What the solver is handed for these values of the response's variables."""
        return self.derived.values(self.solver_reads, inputs) if self.derived.texts else inputs

    def model_identity(self) -> Identity:
        """What a stored response depends on besides its point. Distributions and the capacity are not in it."""
        identity = self.solver.model_identity()
        return Identity(self.model_key(identity.key), identity.known, identity.folder)

    def model_key_with_ignored_files(self) -> str | None:
        return self.model_key(self.solver.ignoring(()).model_identity().key) if self.ignore else None

    def model_key(self, solver_key: str) -> str:
        layout = [
            (name, self.space.labels_of(name)[-1] if name in self.space.columns else values.tolist())
            for name, values in sorted(self.response_values(np.zeros((1, self.space.dim))).items())
        ]
        extras: list[object] = [self.name] * any(part.is_known_by_name for part in parts_of(self.solver))
        extras += filter(None, [self.derived.identity(self.solver_reads)])
        return fingerprint(solver_key, layout, self.version, *extras)

    def fingerprint(self, model: str) -> str:
        """What a run's sequence of points depends on, given the model's fingerprint."""
        laws = [
            (name, repr(law), law.frozen if isinstance(law, SciPy) else None) for name, law in self.variables.items()
        ]
        stated = (self._written["margin"], self.correlations)
        rules = (self.is_limit_state, self.cut_sets, self.response_bounds)
        further = [self._written["copulas"] and repr(self._written["copulas"]), self.evidence and self.evidence.stated]
        extras = filter(None, [self.derived.identity(self.derived.texts), self.believable.by_output, *further])
        return fingerprint(model, laws, self.capacity.fingerprint(), stated, rules, *extras)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.space.dim} random variables, {self.space.response_dim} in the response>"

    @property
    def _names(self) -> dict[str, None]:
        return dict.fromkeys([*self.variables, *self.derived.texts])

    def _few_inputs(self) -> Inputs:
        return self.solver_inputs(self.response_values(np.random.default_rng(0).standard_normal((20, self.space.dim))))

    def _can_refine(self) -> bool:
        """Whether more times would leave the problem's meaning as it is."""
        timed = {name for name, law in self.variables.items() if axis_of(law, self.times).is_time}
        is_continuous = all(name == TIME or getattr(self.variables[name], "is_continuous", False) for name in timed)
        checks = self.checks.each if self.checks else []
        reduced = {name for check in checks for names in meetings(excess_of(check), False)[:-1] for name in names}
        has_history = any("history" in check.text for check in checks)
        others = {*self.response_inputs, *reduced, *(self.evidence.names if self.evidence else ())}
        return is_continuous and not has_history and timed.isdisjoint(others)

    def _space(self, variables: dict[str, Distribution | float]) -> Space:
        known = [name for name in self.evidence.variables if name not in self.response_inputs] if self.evidence else []
        return Space(variables, self.response_inputs, [*self.capacity_inputs, *known], *self.dependence)

    def _evidence(self, given: Any, arrays: dict[str, Formula]) -> Evidence | None:
        if given is None or (isinstance(given, list | tuple) and not given):
            return None
        own = list(self.checks.each) if self.checks else None
        evidence = Evidence(given, self.variables, arrays | self.derived.formulas, own, self.own_modes, self.times)
        if evidence.survived is not None and any(cut[1:] for cut in self.cut_sets):
            raise InputError("Survived needs a series system, in which every check has held. State what held instead.")
        if self.checks:
            self.checks.extend(evidence.hidden, evidence.names)
        return evidence

    def _with_coarse(self, coarse: Any) -> "Problem":
        twin = Problem.__new__(Problem)
        twin._fine_reads = frozenset(self.solver_reads)
        changes = {"limit_state" if self.is_limit_state else "response": coarse, "name": f"{self.name} (coarse)"}
        changes |= dict.fromkeys(["coarse", "coarse_cost", *_LABELS]) | {"on_failure": "stop"}
        try:
            Problem.__init__(twin, **self._written | changes)
        except InputError as error:
            raise InputError(f"The coarse model: {error}") from None
        if more := [name for name in twin.response_inputs if name in twin.space.columns.keys() - self.response_inputs]:
            raise InputError(f"The coarse model reads '{more[0]}', which the fine one does not. Give both the same.")
        if twin.modes != self.modes:
            raise InputError(f"The coarse model must give the fine one's outputs, in order: {', '.join(self.modes)}.")
        return twin

    def _labels(self, key: str) -> dict[str, str]:
        given = self._written[key]
        if not isinstance(given, Mapping | None) or not all(isinstance(x, str) for x in (given or {}).values()):
            raise InputError(f'{key} maps names to text, as {{"E": "GPa"}}, not {brief(given)}.')
        labels = {canonical(str(name)): text.strip() for name, text in (given or {}).items()}
        outputs = self.solver.known_outputs() or (self.checks.fields if self.checks else ())
        known = {*self._names, *map(canonical, self.modes), *(name.partition(".")[0] for name in outputs)}
        is_open = self.checks and self.solver.known_outputs() is None
        if not is_open and (strays := [name for name in labels if name not in known]):
            raise InputError(
                f"{key} names {brief(strays[0])}, which is no variable, output or check. "
                f"{suggest(strays[0], sorted(known))}"
            )
        return labels

    def _behind(self, names: list[str]) -> list[str]:
        needed = self.derived.variables_behind(names)
        return [name for name in self.variables if name in needed]

    def _split(self) -> tuple[list[str], list[str]]:
        """The variables and derived quantities that each side is handed."""
        solver = {*self.solver.reads(self._names), *self._fine_reads}
        if self.checks:  # what the solver reads must not depend on them, or a new check would lose the stored calls
            response = [x for x in self._names if x in solver or (self.solver.takes_rest and x in self.variables)]
            random = {name for name in self._behind(response) if is_random(self.variables[name])}
            return response, [name for name in self.checks.variables if name not in random]
        named = [solver, set(self.capacity.reads(self._names))]
        left = [self.variables.keys() - self.derived.variables_behind(other) for other in named[::-1]]
        response, capacity = (
            [name for name in self._names if name in own or (side.takes_rest and name in rest)]
            for side, own, rest in zip((self.solver, self.capacity), named, left, strict=True)
        )
        return response, capacity

    def _arrange(self, checks: Checks, arrays: dict[str, Formula]) -> None:
        if (known := self.solver.known_outputs()) is not None:
            checks.require_outputs(
                [field for name in known for field in (arrays[name].names if name in arrays else [name])]
            )
        solved = {name for name in self.response_inputs if name in self.space.columns}
        typical = self.space.everything(np.zeros((1, self.space.dim)))
        checks.arrange(solved, self.space.columns.keys() - solved, bool(self.space.links), typical)
        if self.times is not None:
            checks.arrange_over_time(len(self.times), len(self.own_modes))
        axes = {name: axis_of(law, self.times) for name, law in self.variables.items()}
        checks.pair_by(axes, reads_time=any(axes[name].is_time for name in self.response_inputs))
        self.capacity = Limits(checks, self._capacity_reads)
        self.demands = [mode.by_time or mode.demand for mode in checks.modes]


def checked_target(beta: Any) -> float | None:
    return None if beta is None else real("target_beta", beta, -_HIGHEST_BETA, _HIGHEST_BETA)


def _require_one_form(response: Any, capacity: Any, limit_state: Any, margin: Any, checks: Any) -> None:
    if checks is not None:
        if not (capacity is None and limit_state is None and margin is None):
            raise InputError("Give checks with a response, and with no capacity, margin or limit_state.")
        if response is None:
            raise InputError('Checks need a response, or time. With no solver, give a limit_state, as "R - Q".')
    elif limit_state is not None and (response is not None or capacity is not None or margin is not None):
        raise InputError("Give either limit_state, or response with capacity, but not both.")
    elif limit_state is None and (response is None or capacity is None):
        raise InputError("Give a response and a capacity or checks, or a limit_state that is at most 0 at failure.")


def _readouts(solver: Solver) -> tuple[dict[str, Formula], dict[str, Formula]]:
    """Over the stored arrays: each output that the solver keeps in parts, and its peak."""

    def over_parts(name: str, text: str) -> Formula:
        return Formula.parse(text, {}).renamed(lambda part: name if part == "value" else f"{name}.{part}")

    readouts = solver.readouts().items()
    arrays = {name: over_parts(name, readout.array) for name, readout in readouts}
    return arrays, {name: over_parts(name, readout.peak) for name, readout in readouts}


def _copied(given: Any) -> Any:
    """The containers are copied, and the functions and distributions in them shared."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(_copied, given))
    return given.copy() if isinstance(given, np.ndarray) else given


def _by_name(given: Any) -> Any:
    return {f"mode{i + 1}": part for i, part in enumerate(given)} if isinstance(given, list | tuple) else given


def _sides(response: Any, capacity: Any, system: Any) -> tuple[Solver, Solver]:
    response, capacity = _by_name(response), _by_name(capacity)
    wanted = [str(name) for name in capacity] if isinstance(capacity, Mapping) else []
    solver = as_solver("The response", response, wanted)
    if wanted and not solver.outputs and hasattr(solver, "returning"):
        solver = solver.returning(wanted)
    if not wanted:
        if system is not None and not solver.outputs:
            raise InputError("A system needs several modes. Give the capacities, or the limit states, by name.")
        return solver, as_solver("The capacity", 0.0 if capacity is None else capacity)
    if sorted(wanted) != sorted(solver.outputs):
        have = ", ".join(solver.outputs) or "a single one with no name"
        raise InputError(f"The capacities are for {', '.join(wanted)}, but the responses are {have}. Match the names.")
    return solver, as_solver("The capacity", {name: capacity[name] for name in solver.outputs})


def _cut_sets(system: Any, modes: Sequence[str]) -> list[list[int]]:
    if system is None or isinstance(system, str):
        one_of("system", system or "series", ("series", "parallel"))
        return [list(range(len(modes)))] if system == "parallel" else [[i] for i in range(len(modes))]
    if not (isinstance(system, list | tuple) and system and all(isinstance(s, list | tuple) and s for s in system)):
        raise InputError(
            f'system must be "series", "parallel" or cut sets such as [["a", "b"], ["c"]], not {brief(system)}.'
        )
    for name in (name for cut in system for name in cut):
        one_of("mode", name, modes)
    return [[modes.index(name) for name in cut] for cut in system]


def _margin(margin: Any) -> Callable[[Array, Array], Array] | None:
    """f(R, S) on flat arrays."""
    if margin is None:
        return None
    if isinstance(margin, str):
        formula = Expression(margin)
        formula.variables(("R", "S"))
        return lambda r, s: np.broadcast_to(formula({"R": r, "S": s}), r.shape)
    if not callable(margin):
        raise InputError(f"margin must be a function f(R, S) or an expression in R and S, not {brief(margin)}.")

    code = getattr(margin, "__code__", None)
    if code and [name.lower() for name in code.co_varnames[:2]] in (["s", "r"], ["response", "capacity"]):
        raise InputError("margin is called as f(R, S), with the capacity first. Swap its two parameters.")

    def one(r: float, s: float) -> float:
        try:
            return float(margin(r, s))
        except (ArithmeticError, ValueError):
            return np.nan

    def many(r: Array, s: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                if is_vectorized(margin) or _works_on_arrays(margin, r[:8], s[:8]):
                    return np.broadcast_to(np.asarray(margin(r, s), dtype=float), r.shape)
                return np.array([one(*pair) for pair in zip(r.tolist(), s.tolist(), strict=True)])
        except Exception as error:
            raise InputError(f"margin(R, S) must return one number, but it raised {explain(error)}.") from None

    return many


def _works_on_arrays(margin: Callable[..., Any], r: Array, s: Array) -> bool:
    """Pair sums call the margin N × M times, so plain arithmetic is given whole arrays if that changes nothing."""
    try:
        together = np.asarray(margin(r, s), dtype=float)
        apart = [float(margin(a, b)) for a, b in zip(r, s, strict=True)]
    except Exception:
        return False
    return len(r) > 1 and together.shape == r.shape and np.allclose(together, apart, 1e-12, 0, equal_nan=True)
