"""What a fragility analysis found."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pfail.core.summary import beta_of
from pfail.core.verdict import Doubt, State, Verdict, barring, without_a_target
from pfail.pipeline.tracking.content import as_key
from pfail.questions.experiment import Experiment, calls_remark
from pfail.questions.tables import SCIENTIFIC, Table, shown

_TRACKED = ("median", "dispersion", "annual_rate", "probability")
_WHOLE = "any check"


@dataclass(frozen=True, kw_only=True)
class Fragility(Experiment):
    """The whole structure's curve, and in `checks` the same figures for each. docs/fragility.md explains them."""

    kind: ClassVar[str] = "fragility"
    over: str
    values: list[float]
    pf: list[float]
    ci: list[list[float]]
    checks: dict[str, dict[str, Any]] = field(repr=False)
    calls: int
    stop: str
    seed: int
    period: float
    median: float | None = None
    median_ci: list[float] | None = None
    dispersion: float | None = None
    dispersion_ci: list[float] | None = None
    misfit: float | None = None
    annual_rate: float | None = None
    annual_rate_ci: list[float] | None = None
    probability: float | None = None
    probability_ci: list[float] | None = None
    contributing: list[float] | None = None
    contributions: list[float] | None = field(default=None, repr=False)
    annual_target_beta: float | None = None
    hazard: list[list[float]] | None = field(default=None, repr=False)
    doubts: list[list[Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def unit(self) -> str:
        """To follow a number."""
        unit = (self.analysis or {}).get("units", {}).get(self.over)
        return f" {unit}" if unit else ""

    @property
    def curves(self) -> dict[str, dict[str, Any]]:
        """Each check's, and before them the whole structure's if there are several."""
        return ({_WHOLE: vars(self)} if len(self.checks) > 1 else {}) | self.checks

    def table(self) -> Table:
        """The CSV has each check's curve too."""
        curves = {"": vars(self)} | {f" of {name}": own for name, own in self.checks.items() if len(self.checks) > 1}
        columns, rows = [("value", self.over, ".4g")], [{"value": value} for value in self.values]
        for name, own in curves.items():
            keys = [f"{key}{name}" for key in ("pf", "pf_low", "pf_high")]
            columns += [(key, heading, SCIENTIFIC) for key, heading in zip(keys, ("Pf", "From", "To"), strict=True)]
            for row, pf, ends in zip(rows, own["pf"], own["ci"], strict=True):
                row.update(zip(keys, (pf, *ends), strict=True))
        return Table(columns, rows, [key for key, _, _ in columns[4:]])

    def judged_table(self, target_beta: float | None) -> Table:
        rows = [
            {"check": name}
            | {key: _with_ends(own, key, ".3g" if key in _TRACKED[:2] else ".2e") for key in _TRACKED}
            | {"verdict": str(self._state(own, target_beta)) if self._targets(own, target_beta) else None}
            for name, own in self.curves.items()
        ]
        columns = [("check", "Check", ""), ("median", "Median", "s"), ("dispersion", "Dispersion", "s")]
        columns += [("annual_rate", "Annual rate", "s"), ("probability", f"In {self.period:g} years", "s")]
        return Table([x for x in (*columns, ("verdict", "Target", "")) if any(row[x[0]] for row in rows)], rows)

    def further_tables(self) -> list[tuple[str, Table, list[str]]]:
        return [("The curve", self.table(), ["From and To are the ends of the 95% band."])] if self.values else []

    def opening(self) -> list[str]:
        verdict = self.verdict(self.target_beta)
        table = [str(self.judged_table(self.target_beta)), ""] if self.values else []
        doubts = [f"{doubt.label}: {doubt.text}" for doubt in verdict.doubts]
        return [self.answer(verdict) or verdict.headline, *doubts, *filter(None, [verdict.reason]), *table]

    def answer(self, verdict: Verdict) -> str:
        if barring(verdict.doubts) or not self.values:
            return ""
        text = f"Pf goes from {self.pf[0]:.2g} to {self.pf[-1]:.2g} over this range of {self.over}"
        if self.median and self.dispersion:
            text = f"The median {self.over} at failure is {shown(self.median, '.3g')}{self.unit}"
            text += f", with a dispersion of {self.dispersion:.2f}"
        if self.annual_rate is not None:
            text += f", and the rate of failure is {self.annual_rate:.2g} a year"
        is_judged = verdict.state is not State.NO_TARGET
        return f"{verdict.headline[:-1]}: {text.replace('The ', 'the ', 1)}." if is_judged else f"{text}."

    def remarks(self) -> list[str]:
        remarks = []
        if self.probability is not None and self.contributing:
            low, most, high = (shown(value, ".3g") for value in self.contributing)
            remarks.append(f"The probability of failure in {self.period:g} years is {self.probability:.2g}.")
            remarks.append(
                f"{self.over} near {most}{self.unit} adds most to the rate, and 80% comes from {low} to {high}."
            )
        calls = calls_remark(self.calls, self.solver_runs)
        if failed := self.details.get("failed_calls"):
            calls += f" In {failed:,} the solver gave no answer, which counts as failure of every check."
        return [*remarks, f"{calls} The seed was {self.seed}. Intervals are at 95%."]

    def verdict(self, target_beta: float | None) -> Verdict:
        doubts, targets = [Doubt(*doubt) for doubt in self.doubts], self._targets(vars(self), target_beta)
        if not targets:
            return without_a_target(doubts)
        state = self._state(vars(self), target_beta)
        reason = " ".join(
            f"For {span}, β lies from {beta_of(high):.2f} to {beta_of(max(low, 1e-300)):.2f}, against a "
            f"target of {beta:g}."
            for span, beta, (low, high) in targets
        )
        return Verdict(state, f"The target {state.predicate}.", doubts, reason, target_beta)

    def _targets(self, own: dict[str, Any], target_beta: float | None) -> list[tuple[str, float, list[float]]]:
        """What each is for, its β, and the interval of the probability that it is about."""
        rates = own.get("annual_rate_ci")
        each = ("one year", self.annual_target_beta, 1.0), (f"{self.period:g} years", target_beta, self.period)
        return [
            (span, beta, [-math.expm1(-rate * years) for rate in rates])
            for span, beta, years in each
            if rates and beta is not None
        ]

    def _state(self, own: dict[str, Any], target_beta: float | None) -> State:
        targets = self._targets(own, target_beta)
        if any(bars for *_, bars in self.doubts):
            return State.UNCONFIRMED
        if any(beta_of(low) < beta for _, beta, (low, _) in targets):
            return State.NOT_MET
        return State.MET if all(beta_of(high) >= beta for _, beta, (_, high) in targets) else State.UNCONFIRMED

    def question(self) -> object:
        return self.over, self.values[:1], self.values[-1:], self.hazard

    def metrics(self) -> dict[str, float | None]:
        metrics = {key: getattr(self, key) for key in (*_TRACKED, "calls", "solver_runs")}
        for name, own in self.checks.items() if len(self.checks) > 1 else ():
            metrics |= {f"check/{as_key(name)}/{key}": own.get(key) for key in _TRACKED}
        return metrics | {key: self.details.get(key) for key in ("solver_seconds", "failed_calls")}


def _with_ends(own: dict[str, Any], key: str, style: str) -> str | None:
    if own.get(key) is None:
        return None
    low, high = (shown(end, style) for end in own[f"{key}_ci"])
    return f"{shown(own[key], style)} ({low} to {high})"
