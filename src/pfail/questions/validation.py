"""How well a kept surrogate predicts calls that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pfail.common.errors import Remark
from pfail.common.text import first_of
from pfail.common.types import Arrays
from pfail.core.verdict import Verdict
from pfail.pipeline.tracking.content import as_key
from pfail.questions.experiment import Experiment, about_methods
from pfail.questions.tables import COUNT, PERCENT, Table
from pfail.variables.space import Space

if TYPE_CHECKING:
    from pfail.models.field.bands import Band

_POOR = 0.3  # of an output's scatter; such an error leaves a tenth of its variance unexplained
_CHARTED_CALLS, _TRACKED_OUTPUTS = 300, 30


def conditional_note(space: Space) -> list[str]:
    """What Sobol' indices mean where one variable is drawn given another."""
    names = [name for name, distribution in space.random.items() if distribution.conditional]
    if not names:
        return []
    return [
        f"{first_of(names, 8, ', ')}: conditional, so the indices are those of the scatter that is left once the "
        "variables in its parameters are known. Theirs include what they do through it."
    ]


@dataclass(frozen=True, kw_only=True)
class Validation(Experiment):
    """`outputs` has a row of the table for each, with the true and predicted values of its most varied element."""

    kind: ClassVar[str] = "surrogate"
    calls: int
    outputs: list[dict[str, Any]]
    answers: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The tables that the command printed, by title."""
    notes: list[str] = field(default_factory=list)
    """About its predictions."""

    @classmethod
    def of(cls, name: str, true: Arrays, held_out: Mapping[str, "Band"], unsolved: int, cautions: list[str]) -> Self:
        rows = []
        for output, values in true.items():
            middle, spreads = held_out[output].middle, values.std(axis=0)
            error, scatter = float(np.sqrt(np.mean((values - middle) ** 2))), float(np.sqrt(np.mean(spreads**2)))
            shown = (slice(-_CHARTED_CALLS, None), int(spreads.argmax()))
            rows.append(
                {"output": output, "size": values.shape[1], "rms": error, "share": error / scatter if scatter else 0.0}
                | {"true": values[shown].tolist(), "predicted": middle[shown].tolist()}
            )
        warnings = [
            f"'{row['output']}' is predicted poorly: its error is {row['share']:.0%} of its scatter. Look for wrong "
            "calls, or add more."
            for row in rows
            if row["share"] > _POOR
        ]
        if unsolved:
            warnings.append(
                f"The solver failed in {unsolved:,} more calls. Points near them are flagged. Quantiles and indices "
                "are those of a solver that always answers, so they leave out any collapse."
            )
        return cls(name=name, calls=len(values), outputs=rows, warnings=[*map(Remark, warnings + cautions)])

    def opening(self) -> list[str]:
        return []

    def table(self) -> Table:
        columns = [("output", "Output", ""), ("size", "Values", COUNT), ("rms", "RMS error", ".3g")]
        return Table([*columns, ("share", "Of its scatter", PERCENT)], self.outputs)

    def further_tables(self) -> list[tuple[str, Table, list[str]]]:
        return [
            (title, Table(**table), (self.notes if title == "Predictions" else []))
            for title, table in self.answers.items()
        ]

    def remarks(self) -> list[str]:
        return [f"It was learnt from {self.calls:,} calls, and made none. Each error is on calls that were held out."]

    def verdict(self, target_beta: float | None) -> Verdict:
        return about_methods("This page is about a surrogate", [], target_beta)

    def metrics(self) -> dict[str, float | None]:
        errors = {f"rms_error/{as_key(row['output'])}": row["rms"] for row in self.outputs[:_TRACKED_OUTPUTS]}
        return {"calls": 0, "solver_runs": 0, "earlier_calls": self.calls, **errors}
