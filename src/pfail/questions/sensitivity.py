"""What to change: each variable's α, the derivatives of β, and its Sobol' indices of failure."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pfail.common.errors import InputError, Remark
from pfail.common.types import Arrays
from pfail.core.estimator import Estimator
from pfail.core.result import Result
from pfail.core.summary import Summary, summarise
from pfail.core.verdict import Verdict, barring, judge
from pfail.identity.objects import fingerprint
from pfail.pipeline import events
from pfail.pipeline.earlier import EARLIER_CALLS
from pfail.pipeline.methods import as_adaptive
from pfail.pipeline.outcome import coarse_costs
from pfail.pipeline.recipe import recipe
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem, execute
from pfail.pipeline.session import Session
from pfail.pipeline.tracking.content import as_key
from pfail.problem.problem import Problem
from pfail.questions.experiment import Experiment, Publisher, calls_remark, coarse_remark
from pfail.questions.tables import Table, shown
from pfail.questions.validation import conditional_note
from pfail.variables.distribution import Distribution
from pfail.variables.moments import stated_moments

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun

MAX_VARIABLES = 200
_ROUND_OFF = 1e-6
_CHANGE = 0.1  # of a mean or a standard deviation
HEADINGS = {
    "alpha": "alpha",
    "by_mean": "beta by mean",
    "by_std": "beta by std",
    "first_order": "First order",
    "total": "Total",
}
_RANGES = {"alpha": (-1, 1), "first_order": (0, 1), "total": (0, 1)}
_TRACKED_VARIABLES = 30  # the most influential; the table in the run's files has all
ByVariable = dict[str, float | None]


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Experiment):
    """Each measure is by variable, and None where it does not exist. `intervals` has their 95% intervals by measure."""

    kind: ClassVar[str] = "sensitivity"
    result: Result
    alpha: ByVariable
    by_mean: ByVariable
    by_std: ByVariable
    first_order: ByVariable
    total: ByVariable
    intervals: dict[str, dict[str, list[float] | None]]
    moments: dict[str, list[float]] = field(default_factory=dict)
    """Each variable's mean and standard deviation as stated, and whether its CoV stays when its mean changes."""
    further_calls: int = 0
    """Made after the run, for the derivatives."""
    details: dict[str, float] = field(default_factory=dict)
    """With those: the `solver_seconds`, and with a coarse model its `coarse_calls` and the whole `cost`."""

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return super().from_dict(data | {"result": Result.from_dict(data["result"])})

    @property
    def calls(self) -> int:
        return self.result.calls + self.further_calls

    @property
    def ranked(self) -> list[str]:
        """The variables, with the most influential first."""
        return sorted(self.total, key=lambda name: -(self.total[name] or 0))

    @property
    def gains(self) -> dict[str, dict[str, tuple[float, float, float]]]:
        """In β, with its interval, by variable: for 10% "less_scatter" and 10% "more_mean", at the present slopes."""
        gains: dict[str, dict[str, Any]] = {"less_scatter": {}, "more_mean": {}}
        for name, (mean, std, holds_cov) in self.moments.items():
            if not (self.intervals["by_mean"].get(name) and self.intervals["by_std"].get(name)):
                continue
            gains["less_scatter"][name] = self._gain(name, 0.0, -_CHANGE * std)
            if abs(mean) > _ROUND_OFF * std:
                share = math.log1p(_CHANGE) if holds_cov else _CHANGE
                gains["more_mean"][name] = self._gain(name, share * mean, share * std if holds_cov else 0.0)
        return {kind: dict(sorted(own.items(), key=lambda item: -abs(item[1][0]))) for kind, own in gains.items()}

    def _gain(self, name: str, *steps: float) -> tuple[float, float, float]:
        """For these steps of the mean and the standard deviation."""
        slopes = [getattr(self, measure)[name] for measure in ("by_mean", "by_std")]
        errors = [np.ptp(self.intervals[measure][name] or [0]) / 2 for measure in ("by_mean", "by_std")]
        gain, error = float(np.dot(steps, slopes)), math.hypot(*np.multiply(steps, errors))
        return gain, gain - error, gain + error

    def answer(self, verdict: Verdict) -> str:
        gains = {name: own for name, own in self.gains["less_scatter"].items() if own[1] > 0}
        if barring(verdict.doubts) or not self.total:
            return ""
        if not gains:
            return f"Test or control {self.ranked[0]} first: it has the largest part in the doubt about failure."
        name, (gain, *_) = next(iter(gains.items()))
        return (
            f"Test or control {name} first: 10% less scatter in it raises β by {gain:.2f}, from {self.result.beta:.2f}."
        )

    def _gain_table(self) -> Table:
        gains = self.gains
        rows = [
            {"variable": name}
            | {
                kind: _with_error(own[name][0], own[name][2] - own[name][0])
                for kind, own in gains.items()
                if name in own
            }
            for name in dict.fromkeys([*gains["less_scatter"], *gains["more_mean"]])
        ]
        columns = [("less_scatter", "beta for 10% less scatter", "s"), ("more_mean", "beta for 10% more mean", "s")]
        return Table([("variable", "Variable", ""), *columns], rows)

    def further_tables(self) -> list[tuple[str, Table, list[str]]]:
        note = (
            "Each is the gain in β at the present slope, with the CoV or the std held, whichever is stated. Run "
            "a large change to confirm it."
        )
        table = self._gain_table()
        return [("On one scale", table, [note])] if table.rows else []

    def opening(self) -> list[str]:
        answer, table = self.answer(self.verdict(None)), self._gain_table()
        return [*super().opening(), *filter(None, [answer]), *([str(table), ""] if table.rows else [])]

    def table(self) -> Table:
        """As text, each figure stands with the half-width of its interval. The CSV has the numbers."""
        columns, rows = [("variable", "Variable", "")], [dict[str, Any](variable=name) for name in self.ranked]
        for measure, heading in HEADINGS.items():
            columns += [(f"{measure}_text", heading, "s")]
            columns += [(key, key, "g") for key in (measure, f"{measure}_low", f"{measure}_high")]
            for row in rows:
                value = getattr(self, measure)[row["variable"]]
                low, high = self.intervals[measure][row["variable"]] or (None, None)
                text = None if low is None or high is None else _with_error(value, max(value - low, high - value))
                row |= {f"{measure}_text": text, measure: value, f"{measure}_low": low, f"{measure}_high": high}
        texts = [key for key, _, style in columns if style == "s"]
        return Table(columns, rows, [key for key, _, style in columns if style == "g"], texts)

    def remarks(self) -> list[str]:
        result = self.result
        calls = calls_remark(self.calls, self.solver_runs)
        calls += coarse_remark(self.details)
        if earlier := result.details.get("earlier_calls"):
            calls += f" It started from {earlier:,} earlier ones."
        reading = (
            "Intervals are at 95%. alpha is positive where a larger value is safer. The derivatives are per unit of "
            "the variable."
        )
        of_means = [
            f"Among the means, that of {name} matters most: 10% more changes β by about {gain:+.2f}."
            for name, (gain, *_) in list(self.gains["more_mean"].items())[:1]
        ]
        return [*of_means, *summarise(result).findings, calls, *([reading] if self.total else [])]

    def verdict(self, target_beta: float | None) -> Verdict:
        return judge(self.result, target_beta)

    def question(self) -> object:
        return self.kind

    def metrics(self) -> dict[str, float | None]:
        names = self.ranked[:_TRACKED_VARIABLES]
        own = {f"{measure}/{as_key(name)}": getattr(self, measure)[name] for measure in HEADINGS for name in names}
        return (
            summarise(self.result).metrics | own | self.details | {"calls": self.calls, "solver_runs": self.solver_runs}
        )

    def summary(self, target_beta: float | None = None) -> Summary:
        return replace(super().summary(target_beta), figures=summarise(self.result).figures)


def sensitivity(
    problem: Problem,
    *,
    method: str | Estimator = "adaptive",
    cov: float | None = None,
    budget: int | str | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
    on_failure: str | None = None,
) -> Sensitivity:
    """Make the default method's run, or take it from the store, and find what each variable does to its failures.

    The arguments are those of `run`. Up to half as many calls again are made if the derivatives need them.
    """
    from pfail.questions import influence  # loads scikit-learn, which a report does without

    problem = checked_problem(problem, on_failure)
    if len(problem.space.columns) > MAX_VARIABLES:
        raise InputError(
            f"sensitivity takes at most {MAX_VARIABLES} random variables, and this problem has "
            f"{len(problem.space.columns):,}. Give alike ones as one variable with a size, which counts once."
        )
    runs: list[AdaptiveRun] = []
    request = Request(as_adaptive(method, "sensitivity"), cov, budget, seed, fresh, on_start=runs.append)
    session = Session(problem, workers, store, tracking, may_call=not request.is_unverified)
    with session, Publisher(session, problem) as publisher:
        with session.following(functools.partial(_announce, publisher, request)):
            [result] = execute(session, [problem], request)
        has_figures = result.stop in ("target", "unchecked") and 0 < result.pf < 1
        calls: Any = runs[0].state.calls
        figures = _figures(list(problem.space.columns), influence.of_run(runs[0]) if has_figures else {})
        made = Sensitivity(
            name=problem.name,
            run_id=publisher.run_id,
            result=result,
            moments={
                name: [*own, _holds_its_cov(x)]
                for name, x in problem.space.random.items()
                if (own := stated_moments(x))
            },
            further_calls=calls.calls - result.calls,
            solver_runs=calls.solver_runs,
            details={"solver_seconds": calls.solver_seconds} | coarse_costs(calls, result.details.get("coarse_cost")),
            warnings=[*result.warnings, *_warnings(problem, result, figures)],
            **figures,
        )
        made = publisher.finish(made, (EARLIER_CALLS if "earlier_calls" in result.details else ""))
    return replace(made, warnings=made.warnings + session.warnings)


def _holds_its_cov(distribution: Distribution) -> bool:
    return not distribution.parameters.keys() & {"std", "location", "lower", "shift"}


def _announce(publisher: Publisher, request: Request, event: events.Event) -> None:
    """It is named after its run, whose seed may have come from the store."""
    if isinstance(event, events.Started):
        limits = {"seed": event.settings["seed"], **request.limits}
        options = publisher.options(request, event.settings["seed"], bool(event.learn_from))
        name = fingerprint("sensitivity", event.run_id, limits)[:16]
        publisher.start(name, "sensitivity", recipe("sensitivity", publisher.problem, options), limits)


def _figures(names: list[str], found: Arrays) -> dict[str, Any]:
    figures: dict[str, Any] = {measure: {} for measure in HEADINGS}
    intervals: dict[str, Any] = {measure: {} for measure in HEADINGS}
    for measure, (values, halves) in found.items():
        ends = np.clip([values, values - halves, values + halves], *_RANGES.get(measure, (-np.inf, np.inf)))
        for name, (value, *interval) in zip(names, ends.T.tolist(), strict=True):
            is_known = np.isfinite([value, *interval]).all()
            figures[measure][name], intervals[measure][name] = (value, interval) if is_known else (None, None)
    return figures | {"intervals": intervals}


def _warnings(problem: Problem, result: Result, figures: dict[str, Any]) -> list[str]:
    if not figures["total"]:
        why = "no failure, or nothing else" if result.stop == "target" or not result.pf > 0 else "no converged Pf"
        return [Remark(f"The run found {why}, so there are no sensitivities.")]
    notes = conditional_note(problem.space)
    if None in figures["alpha"].values():
        notes.append("No design point was found on the surrogate, so there is no alpha. The other figures need none.")
    lacking = [name for name, value in figures["by_mean"].items() if None in (value, figures["by_std"][name])]
    if lacking:
        notes.append(
            f"{', '.join(lacking[:8])}: no derivative. There is none for a field, for a variable that is conditional, "
            "discrete or has no finite variance, or where beta has a kink."
        )
    return list(map(Remark, notes))


def _with_error(value: float, error: float) -> str:
    """Both end at the error's first digit or two."""
    size = max(abs(value), error)
    exponent = int(np.floor(np.log10(size))) if size and not 1e-3 <= size < 1e5 else 0
    value, error = value / 10.0**exponent, error / 10.0**exponent
    places = int(np.clip(-np.floor(np.log10(error / 2.5 or 1.0)), 0, 4))
    text = f"{shown(round(value, places) + 0.0, f'.{places}f')} ± {shown(error, f'.{places}f')}"
    return f"({text})e{exponent}" if exponent else text
