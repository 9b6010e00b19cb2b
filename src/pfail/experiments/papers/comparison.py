"""Repeated runs, their statistics with sampling errors, and a paper's figures beside them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import stdtrit

from pfail.core.estimator import Estimator
from pfail.experiments.charts import Chart
from pfail.pipeline.run import run
from pfail.problem.problem import Problem
from pfail.questions.outcome import Outcome
from pfail.questions.tables import Table

Figure = tuple[float, float]
"""A value and its standard error."""


@dataclass(frozen=True)
class Repeats:
    """Arrays with one entry for each repetition."""

    columns: dict[str, Any]

    def mean(self, key: str = "pf") -> Figure:
        values = self.columns[key]
        return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))

    def std(self, key: str = "pf") -> Figure:
        values = self.columns[key]
        squares, std = (values - values.mean()) ** 2, float(values.std(ddof=1))
        # With few repetitions the fourth moment is too small, so a normal sample's error is the least allowed.
        return std, max(float(squares.std() / (2 * std)) if std else 0.0, std / math.sqrt(2)) / math.sqrt(
            len(values) - 1
        )

    def cov(self, key: str = "pf") -> Figure:
        mean = self.mean(key)[0] or math.nan
        return self.std(key)[0] / mean, self.std(key)[1] / mean

    def own_std(self) -> Figure:
        variance, error = self.mean("variance")
        return math.sqrt(variance), error / (2 * math.sqrt(variance)) if variance else 0.0


def _measure(problem: Problem, method: Estimator, seed: int) -> dict[str, float]:
    start = time.perf_counter()
    result = run(problem, method, seed=seed, tracking=False)
    numbers = {key: result.details.get(key, 0) for key in ("n", "phi1", "phi2", "xi12")}
    return numbers | {
        "pf": result.pf,
        "variance": result.variance or 0.0,
        "calls": result.calls,
        "seconds": time.perf_counter() - start,
    }


class Bench:
    """Runs the repetitions of one table, and collects its rows and charts."""

    def __init__(self, full: bool, seed: int, workers: int) -> None:
        self.full, self.seed, self._workers = full, seed, workers
        self.rows: list[dict[str, Any]] = []
        self.charts: list[Chart] = []
        self.runs: list[dict[str, Any]] = []
        self._counts = (0, 0)

    def repeat(self, problem: Problem, method: Estimator, paper: int, quick: int, full: int | None = None) -> Repeats:
        """`paper` is the paper's number of repetitions, which the full setting keeps unless `full` is given."""
        from joblib import Parallel, delayed

        self._counts = (full or paper) if self.full else quick, paper
        seeds = range(self.seed, self.seed + self._counts[0])
        self.seed += len(seeds)  # every cell has its own seeds, so their errors are independent
        runs = Parallel(self._workers)(delayed(_measure)(problem, method, seed) for seed in seeds)
        repeats = Repeats({key: np.array([each[key] for each in runs], dtype=float) for key in runs[0]})
        means = {key: repeats.mean(key)[0] for key in ("pf", "variance", "calls", "seconds")}
        self.runs.append(
            {
                "params": {
                    "problem": problem.name,
                    "method": method.name,
                    "repetitions": len(runs),
                    **method.settings(),
                },
                "metrics": means,
            }
        )
        return repeats

    def compare(
        self,
        case: str,
        quantity: str,
        printed: float | None,
        ours: Figure,
        digits: int = 3,
        judged: bool = True,
        exact: bool = False,
    ) -> None:
        """A row for the latest repetitions. The paper's own error is taken as ours at its number of repetitions.

        An `exact` figure comes from a formula, and has none.
        """
        count, paper = self._counts
        reach = float(stdtrit(max(count - 1, 1), 0.99865))  # 3 standard errors, or more if they rest on few runs
        rounding = 0.5 * 10.0 ** (math.floor(math.log10(printed)) - digits + 1) if printed else 0.0
        differs = (
            judged
            and printed is not None
            and abs(ours[0] - printed) > reach * ours[1] * math.sqrt(1 + (0 if exact else count / paper)) + rounding
        )
        self.rows.append(
            {
                "case": case,
                "quantity": quantity,
                "paper": printed,
                "ours": ours[0],
                "error": ours[1],
                "repetitions": count,
                "paper_repetitions": paper,
                "note": "differs" if differs else "",
            }
        )


@dataclass(frozen=True, kw_only=True)
class Reproduction(Outcome):
    kind: ClassVar[str] = "reproduction"
    title: str
    rows: list[dict[str, Any]]
    files: list[str] = field(default_factory=list)

    def table(self) -> Table:
        numbers = [
            ("paper", "Paper", ".4g"),
            ("ours", "Ours", ".4g"),
            ("error", "+/-", ".2g"),
            ("repetitions", "Repeats", ",d"),
            ("paper_repetitions", "Paper's", ",d"),
        ]
        return Table([("case", "Case", ""), ("quantity", "Quantity", ""), *numbers, ("note", "", "")], self.rows)

    def remarks(self) -> list[str]:
        fewer = any(row["repetitions"] < row["paper_repetitions"] for row in self.rows)
        return [
            self.title + ".",
            *(["Some rows have fewer repetitions than the paper's, as shown."] if fewer else []),
            *(
                ["'differs' means by more than 3 standard errors of both; docs/papers.md says why."]
                if any(row["note"] for row in self.rows)
                else []
            ),
            *(f"Wrote {file}" for file in self.files),
        ]


Recipe = tuple[str, Callable[[Bench], None]]
"""A title, and what fills a bench."""
