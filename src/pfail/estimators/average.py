"""The mean of independent, non-negative terms, for importance and line sampling."""

import math
from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.core.estimator import ALL_FAIL_SAMPLES, NO_FAILURE, Estimate, error_bar, rule_of_three

POOR_WEIGHTS = (
    "A few samples carry most of the estimate (an effective {:.0f} of {:,}), so its error bar may be too small. "
    "Take more samples, or use the method 'adaptive'."
)


class Average:
    """Sums are kept relative to the largest term so far, which comes as a logarithm, so that nothing underflows."""

    def __init__(self, modes: int) -> None:
        self.n, self._top = 0, -math.inf
        self._causes, self._squares = np.zeros(2 + modes), 0.0
        self._mode_squares = np.zeros(modes)

    def add(self, count: int, logs: Array, causes: Array) -> None:
        """`count` more terms. `logs` are those that are not zero, and `causes` their shares by cause."""
        self.n += count
        if logs.size:
            top = max(self._top, float(logs.max()))
            terms, shrink = np.exp(logs - top), math.exp(self._top - top)
            self._causes = self._causes * shrink + terms @ causes
            self._mode_squares = self._mode_squares * shrink**2 + terms**2 @ causes[:, 2:] ** 2
            self._squares, self._top = self._squares * shrink**2 + float(terms @ terms), top

    def estimate(self, least: float, patience: float, warnings: list[str], details: dict[str, Any]) -> Estimate:
        """It is ready with `least` effective terms, and stalls after `patience` terms that are all zero."""
        n, total = self.n, float(self._causes[0])
        if not total:
            warning = NO_FAILURE + "Check the model, or use the method 'adaptive'."
            return Estimate(
                pf=0.0, ci=(0.0, rule_of_three(n)), stalled=n >= patience, warnings=[warning], details=details
            )
        effective, unit = total**2 / self._squares, math.exp(self._top)
        pf = min(unit * total / n, 1.0)
        variance = unit**2 * max(self._squares - total**2 / n, 0) / (n * (n - 1)) if n > 1 else None
        poor = effective < min(least, 0.5 * n) or effective < min(100, 0.01 * n)
        variance, ci = (None, (0.0, 1.0)) if variance is None else error_bar(pf, variance, effective - 1, n)
        return Estimate(
            pf=pf,
            variance=variance,
            ci=ci,
            ready=effective >= least and not poor and (pf < 1 or n >= ALL_FAIL_SAMPLES),
            causes=self._causes,
            mode_variances=self._mode_squares / np.maximum(self._causes[2:], 1e-150) ** 2 - 1 / n,
            warnings=warnings + ([POOR_WEIGHTS.format(effective, n)] if poor else []),
            details={"n": n, "effective_samples": effective, **details},
        )
