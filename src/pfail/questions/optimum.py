"""What an optimisation found: a design, and what the solver's calls say of each target there."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from pfail.common.text import first_of
from pfail.core import design_values
from pfail.core.result import Result
from pfail.core.summary import Summary, summarise
from pfail.core.verdict import NOT_CONVERGED, Doubt, State, Verdict, annual_shortfall, barring, doubts_of
from pfail.pipeline.tracking.content import as_key
from pfail.questions.experiment import Experiment, calls_remark, coarse_remark
from pfail.questions.tables import COUNT, Table, shown

CONFIRMED, MISSED, OPEN = "confirmed", "not met", "not confirmed"
_LISTED = 6  # names in a sentence
_SHOWN_STEPS = 60


@dataclass(frozen=True, kw_only=True)
class Optimum(Experiment):
    """`results` and `targets` are by a check's name, or "system". docs/design.md explains each field."""

    kind: ClassVar[str] = "optimum"
    design: dict[str, Any]
    objective: float
    results: dict[str, Result]
    targets: dict[str, dict[str, Any]]
    calls: int
    stop: str
    seed: int
    asked: dict[str, Any]
    path: list[dict[str, Any]] = field(repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return super().from_dict(data | {"results": {name: Result.from_dict(x) for name, x in data["results"].items()}})

    def table(self) -> Table:
        columns = [("name", "Target", ""), ("target", "Wanted", "g"), ("beta_text", "beta", "s")]
        columns += [("beta", "beta", "g"), ("beta_low", "From", ".3f"), ("beta_high", "To", ".3f")]
        columns += [("state", "State", ""), ("binds_text", "Binds", ""), ("binds", "binds", "")]
        columns += [("price_text", "0.1 more costs", "s"), ("price", "price", "g")]
        rows = [{"name": name} | own | self._texts(own) for name, own in self.targets.items()]
        return Table(columns, rows, ("beta", "binds", "price"), ("beta_text", "binds_text", "price_text"))

    def _texts(self, own: dict[str, Any]) -> dict[str, Any]:
        is_bounded = own["beta_low"] is not None and own["beta_high"] is None
        price = (
            "no design" if own["binds"] is not None and own["price"] is None else own["price"] and f"{own['price']:.3g}"
        )
        share = f" ({own['price'] / abs(self.objective):.1%})" if own["price"] and self.objective else ""
        return {
            "beta_text": f"over {own['beta_low']:.2f}" if is_bounded else own["beta"] and f"{own['beta']:.3f}",
            "binds_text": {True: "yes", False: "no", None: None}[own["binds"]],
            "price_text": None if own["binds"] is None else f"{price or 0}{share}",
        }

    def design_table(self) -> Table:
        units, bounds, rows = (self.analysis or {}).get("units", {}), self.asked["bounds"], []
        for name, value in self.design.items():
            low, high = bounds.get(name, (None, None))
            note = "at its lower bound" if value == low else "at its upper bound" if value == high else ""
            rows.append({"name": name, "value": value, "unit": units.get(name.partition(".")[0], ""), "note": note})
        columns = [("name", "Design variable", ""), ("value", "Value", ".6g"), ("unit", "Unit", ""), ("note", "", "")]
        return Table([column for column in columns if any(row[column[0]] != "" for row in rows)], rows)

    def further_tables(self) -> list[tuple[str, Table, list[str]]]:
        steps = [step for step, after in zip(self.path, [*self.path[1:], None], strict=True) if _is_last(step, after)]
        rows: list[dict[str, Any]] = [
            step | {"stage": "check" if step["is_checked"] else "search"} for step in steps[-_SHOWN_STEPS:]
        ]
        rows = [row | {f"of {name}": value for name, value in row["design"].items()} for row in rows]
        columns = [("calls", "Calls", COUNT), ("stage", "Stage", ""), ("objective", "Objective", ".5g")]
        columns += [(f"of {name}", name, ".4g") for name in list(self.design)[:_LISTED]]
        note = "The search's designs lean on what the surrogate does not yet know, so they may not meet the targets."
        return [("The path of designs", Table(columns, rows), [note])] if rows else []

    def opening(self) -> list[str]:
        constraints = [f"Subject to {self.constraint_text(text)}" for text in self.asked["subject_to"]]
        answer = filter(None, [self.answer(self.verdict(None))])
        return [*super().opening(), *answer, *self._about_the_design()[:1], str(self.design_table()), *constraints, ""]

    def _about_the_design(self) -> list[str]:
        title = {"target": "The design", "infeasible": "The nearest design"}.get(self.stop, "The design so far")
        values = ", ".join(f"{name} = {shown(value, '.6g')}" for name, value in self.design.items())
        return [
            f"{title} has {self.asked['minimise']} = {shown(self.objective, '.6g')}.",
            f"Its design variables are {values}.",
        ]

    def remarks(self) -> list[str]:
        calls = calls_remark(self.calls, self.solver_runs)
        if checked := self.details.get("check_calls"):
            calls += f" {checked:,} of them checked this design, and had no part in choosing it."
        if earlier := self.details.get("earlier_calls"):
            calls += f" It started from {earlier:,} earlier ones."
        calls += coarse_remark(self.details)
        return [calls, f"The seed was {self.seed}. Intervals are at 95%."]

    def __str__(self) -> str:
        text, mark, rest = super().__str__().partition("\nIt took ")
        return text + "".join(f"\n{line}" for line in self._design_lines()) + mark + rest

    def _design_lines(self) -> list[str]:
        lines = []
        for name, result in self.results.items():
            for label, text in summarise(result).design_rows():
                own = f"{name}, " if len(self.results) > 1 and design_values.points_of(result.details) else ""
                lines.append(f"{label}: {own}{text}" if label else f"  {text}")
        return lines

    def verdict(self, target_beta: float | None) -> Verdict:
        """About its own targets, whatever else is given."""
        names = {state: [name for name, own in self.targets.items() if own["state"] == state] for state in _STATES}
        doubts = [Doubt("Not converged", NOT_CONVERGED[self.stop])] if self.stop in ("budget", "waiting") else []
        for result in self.results.values() if self.stop in ("target", "infeasible") else ():
            doubts += [doubt for doubt in doubts_of(result) if doubt not in doubts]
        if self.stop == "infeasible":
            headline = f"No design was found that meets the targets: {first_of(names[MISSED], _LISTED)} falls short."
            return Verdict(State.NOT_MET, headline, doubts, "Widen the bounds, or lower the target.")
        if names[MISSED] or names[OPEN] or (self.stop == "target" and barring(doubts)):
            return Verdict(State.UNCONFIRMED, "The design cannot be confirmed.", doubts)
        reason = "For each, the whole interval of β lies over the target."
        shortfall = annual_shortfall(self.results["system"]) if "system" in self.results else ""
        if shortfall:
            return Verdict(State.UNCONFIRMED, f"The design cannot be confirmed, since {shortfall}.", doubts, reason)
        return Verdict(State.MET, "Every target is confirmed by new solver calls.", doubts, reason)

    def summary(self, target_beta: float | None = None) -> Summary:
        return replace(super().summary(target_beta), findings=[*self._about_the_design(), *self.remarks()])

    def answer(self, verdict: Verdict) -> str:
        if verdict.state is not State.MET:
            return ""
        units = (self.analysis or {}).get("units", {})
        values = [
            f"{name} = {shown(x, '.6g')} {units.get(name.partition('.')[0], '')}".strip()
            for name, x in self.design.items()
        ]
        name, own = min(self.targets.items(), key=lambda item: (item[1]["beta"] or math.inf) - item[1]["target"])
        beta = f"over {own['beta_low']:.2f}" if own["beta_high"] is None else f"{own['beta']:.2f}"
        which = f" for '{name}'" if len(self.targets) > 1 else ""
        return (
            f"The cheapest design has {first_of(values, _LISTED)}, and its β{which} is {beta} against "
            f"{own['target']:g}."
        )

    def constraint_text(self, text: str) -> str:
        """One of `subject_to`, with whether it holds the design back."""
        active = self.details.get("active")
        return (
            text
            if active is None
            else f"{text} ({'active: it holds with no room' if text in active else 'not active'})"
        )

    def question(self) -> object:
        return self.asked

    def metrics(self) -> dict[str, float | None]:
        costs = {"calls": self.calls, "solver_runs": self.solver_runs}
        costs |= {key: self.details[key] for key in ("solver_seconds", "coarse_calls", "cost") if key in self.details}
        betas = {name: own["beta"] for name, own in self.targets.items()}
        return step_metrics({"objective": self.objective, "design": self.design, "betas": betas}) | costs

    def history(self) -> list[dict[str, Any]]:
        return [step_metrics(step) | {"calls": step["calls"]} for step in self.path]


_STATES = (CONFIRMED, MISSED, OPEN)


def step_metrics(step: dict[str, Any]) -> dict[str, Any]:
    design = {f"design/{as_key(name)}": x for name, x in step["design"].items() if not isinstance(x, str)}
    return {"objective": step["objective"]} | design | {f"beta/{as_key(name)}": x for name, x in step["betas"].items()}


def _is_last(step: dict[str, Any], after: dict[str, Any] | None) -> bool:
    return after is None or after["design"] != step["design"]
