"""A look at a problem before any real money is spent on it."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pfail.common.errors import in_the_coarse_model
from pfail.common.text import first_of
from pfail.common.types import Array
from pfail.pipeline.analysis import describe_variables
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.repeat import Comparison
from pfail.pipeline.request import PathLike
from pfail.pipeline.run import checked_problem
from pfail.pipeline.session import Session
from pfail.problem.limit_state import LimitState
from pfail.problem.means import at_means
from pfail.problem.problem import Problem
from pfail.problem.solver import describe_point
from pfail.questions.outcome import Outcome
from pfail.questions.tables import Table
from pfail.store.points import as_inputs
from pfail.variables.distribution import Distribution

_FAR = 3.0
_REACH = 5.5  # standard deviations, out to which a run may look
_ONE_BY_ONE = 30
_LISTED = 300
_IN_EQUILIBRIUM = 1e-3  # of the loads; results are written with about seven digits


def variables_table(rows: list[dict[str, Any]]) -> Table:
    fractiles = [(f"fractile{i}", heading, ".5g") for i, heading in enumerate(("5%", "Median", "95%"))]
    columns = [
        ("name", "Variable", ""),
        ("stated", "As understood", ""),
        ("mean", "Mean", ".5g"),
        ("std", "Std", ".5g"),
        *fractiles,
    ]
    return Table(
        [*columns, ("used_by", "Used by", "")],
        [row | {f"fractile{i}": x for i, x in enumerate(row["fractiles"])} for row in rows],
    )


@dataclass(frozen=True, kw_only=True)
class Check(Outcome):
    """Each variable as it was understood, and each trial call. `digits` is how many the solver's output has."""

    kind: ClassVar[str] = "check"
    variables: list[dict[str, Any]]
    points: list[dict[str, Any]]
    digits: int
    no_effect: list[str]
    failed_calls: int
    repeated: dict[str, Any] | None = None
    """A stored call that was made again: its `point`, the responses `stored` and `now`, and whether they `changed`."""
    coarse: dict[str, float] | None = None
    """At the means: the first response of the `coarse` model and of the `fine` one, and the `seconds` of each."""
    imbalance: float | None = None
    """The largest share of a call's loads that its reactions do not balance, if its results have both."""
    solver_versions: list[str] = field(default_factory=list)

    def table(self) -> Table:
        columns = [
            ("point", "Point", ""),
            ("mode", "Mode", ""),
            ("response", "Response", ".8g"),
            ("capacity", "Capacity", ".6g"),
        ]
        several = len({row["mode"] for row in self.points}) > 1
        return Table(
            [column for column in columns if several or column[0] != "mode"]
            + [("state", "State", ""), ("seconds", "Seconds", ".3g")],
            self.points,
        )

    def remarks(self) -> list[str]:
        # More digits say nothing, since the output may be worked out from values with few.
        remarks = [f"The output has about {self.digits} digits."] if self.digits <= 12 else []
        remarks += [f"It was solved by {', '.join(self.solver_versions)}."] if self.solver_versions else []
        if self.imbalance is not None and self.imbalance <= _IN_EQUILIBRIUM:
            remarks.append(f"It is in equilibrium: the reactions balance the loads to {self.imbalance:.0e} of them.")
        if coarse := self.coarse:
            remarks.append(
                f"At the means the coarse model gives {coarse['coarse']:.6g} in {coarse['seconds']:.3g} s, and the "
                f"fine one {coarse['fine']:.6g} in {coarse['fine_seconds']:.3g} s."
            )
        return remarks + (
            ["A stored call was repeated, and gave the same answer."]
            if self.repeated and not self.repeated["changed"]
            else []
        )

    def __str__(self) -> str:
        heading, _, rest = super().__str__().partition("\n")
        more = f"\n... and {len(self.variables) - _LISTED:,} more" if len(self.variables) > _LISTED else ""
        return f"{heading}\n{variables_table(self.variables[:_LISTED])}{more}\n\n{rest}"


def check(problem: Problem, *, workers: Any = 1, store: PathLike | None = None) -> Check:
    """Call the solver at the means, with each variable moved far by itself, and with all moved together.

    Past 30 variables, they are moved in 30 groups. With a store, it first repeats one stored call, and warns if the
    answer has changed.
    """
    problem = checked_problem(problem, "stop")  # a solver that fails at the means would fail everywhere
    trials = _trials(problem)
    with Session(problem, workers, store, False) as session:
        problem = session.opened(problem)
        model = session.model_of(problem)
        session.executor.place()
        repeated = _described(problem, session.test_stored_calls(problem))
        cautions = session.cautions(problem) + _changed(repeated)
        evaluator = Evaluator(problem, session.executor, model=model, retry_failed=True, repeats=session.take_repeats())
        state = LimitState(problem, evaluator)
        state.check_capacity()
        u = np.array([point for _, _, point in trials])
        first = state.response(u[:1])
        first_seconds = evaluator.solver_seconds
        s, r = np.vstack([first, state.response(u[1:], trial=True)]), state.capacity(u)
        printed = _read_by_checks(state, u[:2]) if problem.checks else list(s.T)
        coarse = _coarse_at(session, problem, u[:1], state.signs[0] * first[0, 0], first_seconds)
        imbalance = max(session.executor.scope.imbalances, default=None)
        versions = sorted(session.executor.scope.solver_versions)
    seconds = [first_seconds] + [(evaluator.solver_seconds - first_seconds) / max(evaluator.calls - 1, 1)] * (
        len(u) - 1
    )
    margins = state.margin(r, s)
    points = [
        {
            "point": label,
            "mode": mode,
            "response": state.signs[k] * s[i, k],
            "capacity": _as_stated(state, r[i, k], k),
            "seconds": seconds[i],
            "state": _state(margins[i, k]),
        }
        for i, (label, _, _) in enumerate(trials)
        for k, mode in enumerate(problem.own_modes)
    ]
    no_effect = [name for (_, names, _), row in zip(trials, s, strict=True) if (row == s[0]).all() for name in names]
    digits = min(_digits(column) for column in printed)
    variables = describe_variables(problem)
    warnings = [
        f"A call failed at {failure['point']}: {failure['cause']}. A run may go there too."
        for failure in evaluator.failures[:5]
    ]
    if no_effect:
        warnings.append(f"{_listed(no_effect)}: no effect on the response. Check the model and its markers.")
    unused = [row["name"] for row in variables if row["used_by"] == "nothing"]
    if unused:
        warnings.append(f"{_listed(unused)}: no effect, since neither side uses them. Check the names, or remove them.")
    if state.fails(margins)[0]:
        warnings.append("The structure fails at the means. Check the signs and units.")
    if imbalance and imbalance > _IN_EQUILIBRIUM:
        warnings.append(
            f"The reactions leave {imbalance:.1%} of the loads unbalanced. Check the supports, unless springs to the "
            "ground or inertia take that part."
        )
    if digits < 5 and not problem.solver.vectorized:
        warnings.append(f"With only {digits} digits, FORM and SORM will be rough. Print more if you can.")
    return Check(
        name=problem.name,
        solver_runs=evaluator.solver_runs,
        variables=variables,
        points=points,
        digits=digits,
        no_effect=no_effect + unused,
        failed_calls=evaluator.failed_calls,
        repeated=repeated,
        coarse=coarse,
        imbalance=imbalance,
        solver_versions=versions,
        warnings=cautions + warnings + _can_go_negative(problem) + session.warnings,
    )


def _coarse_at(session: Session, problem: Problem, u: Array, fine: float, seconds: float) -> dict[str, float] | None:
    if not (session.coarse and problem.coarse):
        return None
    session.coarse.executor.place()
    evaluator = Evaluator(problem.coarse, session.coarse.executor)
    state = LimitState(problem.coarse, evaluator)
    with in_the_coarse_model():
        coarse = state.signs[0] * state.response(u)[0, 0]
    return {"coarse": float(coarse), "fine": float(fine), "seconds": evaluator.solver_seconds, "fine_seconds": seconds}


def _described(problem: Problem, repeated: Comparison | None) -> dict[str, Any] | None:
    if repeated is None:
        return None
    place = describe_point(as_inputs(problem, repeated.point), 0)
    return {
        "point": place,
        "stored": repeated.stored.tolist(),
        "now": repeated.now.tolist(),
        "changed": repeated.has_changed,
    }


def _changed(repeated: dict[str, Any] | None) -> list[str]:
    if not (repeated and repeated["changed"]):
        return []
    before, after = (", ".join(f"{value:.8g}" for value in repeated[key]) for key in ("stored", "now"))
    return [
        f"The model has changed since its calls were stored: at {repeated['point']} it gave {before}, and now {after}. "
        "They stay in the store, and are not reused."
    ]


def _read_by_checks(state: LimitState, u: Array) -> list[Array]:
    """Some of the solver's own numbers, which have been through no arithmetic."""
    assert state.problem.checks is not None
    outputs = [own for own in state.solve(u, trial=True)[1] or () if own]
    return [np.concatenate([own[name][:_LISTED] for own in outputs for name in state.problem.checks.fields])]


def _as_stated(state: LimitState, r: float, mode: int) -> float:
    checks = state.problem.checks
    return r if not checks else 0.0 if abs(r) < 1e-190 else float(f"{state.signs[mode] * r:.15g}")


def _digits(values: Array) -> int:
    return max(len(f"{abs(x):.14e}".partition("e")[0].rstrip("0")) - 1 for x in values[np.isfinite(values)].tolist())


def _state(margin: float) -> str:
    return "no value" if math.isnan(margin) else "safe" if margin > 0 else "fails"


def _listed(names: list[str]) -> str:
    return first_of(names, 12)


def _trials(problem: Problem) -> list[tuple[str, list[str], Array]]:
    """(label, the variables moved by themselves, the point). Moves are uneven, so that none cancel."""
    space, scores = problem.space, np.zeros(problem.space.dim)
    means = at_means(space)
    for name, own in space.random.items():
        if name in means and not (own.is_block or own.has_steps):
            at_mean = own.to_standard(means[name], means).ravel()
            scores[space.columns[name]] = np.where(np.abs(at_mean) > 1e-9, at_mean, 0.0)
    moves = _FAR * np.random.default_rng(0).uniform(0.97, 1.0, space.dim)
    for name, distribution in space.random.items():
        if distribution.is_block:  # all its columns at once would be far past any real value
            moves[space.columns[name]][1:] = 0
    falling = [name for name, own in space.random.items() if _has_its_highest_value_at_the_median(own)]
    names = [name for name in problem.response_inputs if name in space.columns]
    trials: list[tuple[str, list[str], Array]] = [("means", [], scores)]
    for group in np.array_split(np.array(names), min(len(names), _ONE_BY_ONE)) if names else []:
        moved = scores.copy()
        for name in group:
            moved[space.columns[name]] = (-1 if name in falling else 1) * moves[space.columns[name]]
        label = f"{group[0]} to {group[-1]}" if len(group) > 1 else group[0]
        trials.append((f"{label} at {-_FAR if label in falling else _FAR:+g} sd", group.tolist(), moved))
    trials += [(f"all at {sign * _FAR:+g} sd", [], sign * moves) for sign in (1, -1)]
    return [(label, group, space.from_scores(point)) for label, group, point in trials]


def _has_its_highest_value_at_the_median(distribution: Distribution) -> bool:
    if not distribution.has_steps or distribution.conditional or distribution.is_block:
        return False
    median, high = distribution.from_standard(np.array([0, _FAR]))
    return bool(median == high)


def _can_go_negative(problem: Problem) -> list[str]:
    warnings = []
    for name, distribution in problem.variables.items():
        if (
            isinstance(distribution, Distribution)
            and not (distribution := distribution.marginal).conditional
            and name in problem.space.columns
        ):
            usual, far = distribution.from_standard(np.array([-1.65, -_REACH]))
            if usual > 0 > far:
                warnings.append(
                    f"'{name}' looks positive, "
                    f"but is negative beyond {-float(distribution.to_standard(np.array(0.0))):.1f} standard "
                    "deviations, where a run may look. Make it lognormal, or truncate it with lower = 0."
                )
    return warnings[:20]
