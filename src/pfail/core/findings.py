"""The figures that a run has found, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from pfail.problem.analysis import Analysis


@dataclass(frozen=True, kw_only=True)
class Findings:
    pf: float
    beta: float
    cov: float | None
    ci: tuple[float, float] | None
    calls: int
    solver_runs: int
    failed_calls: int
    bounds: tuple[float, float]
    capacity_samples: int
    solver_seconds: float
    stop: str
    method: str
    seed: int
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    name: str = "pfail"
    run_id: str = ""
    resumed: bool = False
    analysis: Analysis | None = field(default=None, repr=False, compare=False)

    @property
    def variance(self) -> float | None:
        return None if self.cov is None else (self.cov * self.pf) ** 2
