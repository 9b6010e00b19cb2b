"""What `pfail predict` asks of a kept surrogate, and the answers."""

import json
from dataclasses import dataclass, field

import numpy as np

from pfail.core.result import plain
from pfail.questions.kept import KeptSurrogate
from pfail.questions.prediction import Bounded, Prediction
from pfail.questions.tables import Table
from pfail.questions.validation import Validation


@dataclass(frozen=True)
class Answers:
    validation: Validation
    prediction: Prediction | None
    quantiles: dict[float, Bounded]
    sobol: dict[str, dict[str, dict[str, float]]]

    def to_json(self) -> str:
        quantiles = [{"probability": p, "value": x, "low": x.low, "high": x.high} for p, x in self.quantiles.items()]
        predicted = self.prediction.to_dict() if self.prediction else {}
        answers = self.validation.to_dict() | predicted | {"quantiles": quantiles, "sobol": self.sobol}
        return json.dumps(plain(answers), allow_nan=False)

    def __str__(self) -> str:
        tables = [table for table in (self._quantile_table(), self._sobol_table()) if table.rows]
        return "\n\n".join(map(str, filter(None, [self.validation, self.prediction, *tables])))

    def tables(self) -> dict[str, Table]:
        """By their titles on a page."""
        tables = {"Predictions": self.prediction.table()} if self.prediction else {}
        tables |= {"Quantiles": self._quantile_table(), "Sobol' indices": self._sobol_table()}
        return {title: table for title, table in tables.items() if table.rows}

    def _quantile_table(self) -> Table:
        rows = []
        for probability, found in self.quantiles.items():
            for name, values in found.items():
                place = int(np.abs(values).argmax())
                sides = {"value": found, "low": found.low, "high": found.high}
                label = f"{name}[{place}], its largest" if np.ndim(values) else name
                figures = {key: float(np.ravel(side[name])[place]) for key, side in sides.items()}
                rows.append({"output": label, "probability": probability} | figures)
        columns = [("output", "Output", ""), ("probability", "Probability", "g"), ("value", "Quantile", ".5g")]
        return Table([*columns, ("low", "From", ".5g"), ("high", "To", ".5g")], rows)

    def _sobol_table(self) -> Table:
        rows = [
            {"output": output, "variable": name, "first_order": shares["first_order"][name], "total": total}
            for output, shares in self.sobol.items()
            for name, total in sorted(shares["total"].items(), key=lambda item: -item[1])
        ]
        columns = [("output", "Output", ""), ("variable", "Variable", ""), ("first_order", "First order", ".2f")]
        return Table([*columns, ("total", "Total", ".2f")], rows)


@dataclass(frozen=True)
class Questions:
    points: str | None = None
    """A table's path."""
    quantile: list[float] = field(default_factory=list)
    sobol: bool = False

    def put_to(self, kept: KeptSurrogate) -> Answers:
        return Answers(
            kept.validation,
            kept.predict(self.points) if self.points else None,
            {probability: kept.quantile(probability) for probability in self.quantile},
            kept.sobol() if self.sobol else {},
        )
