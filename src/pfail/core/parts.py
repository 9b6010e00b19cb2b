"""A result's typed parts. A figure's type says whether solver calls have verified it."""

import math
from dataclasses import dataclass
from typing import Any, Self

from pfail.core.design_values import points_of
from pfail.core.findings import Findings
from pfail.core.summary import CheckSummary

Interval = tuple[float, float]


@dataclass(frozen=True)
class Figure:
    value: float
    ci: Interval | None
    """At 95%, where it has one."""


@dataclass(frozen=True)
class Verified(Figure):
    """Its interval rests on solver calls, and holds however poor the emulator is."""


@dataclass(frozen=True)
class Unverified(Figure):
    """It rests on the emulator, on an approximation, or on a run that did not finish."""


def figure(found: Findings, value: float | None, ci: Any) -> Figure:
    """For one that the run has estimated as it has Pf."""
    kind = Verified if ci and found.stop in ("target", "done") else Unverified
    return kind(math.nan if value is None else value, _interval(ci))


@dataclass(frozen=True)
class DesignPoint:
    """Each mapping is by variable."""

    beta: float
    values: dict[str, Any]
    alpha: dict[str, float]
    partial_factors: dict[str, float | None]

    @classmethod
    def of(cls, point: dict[str, Any]) -> Self:
        factors = {name: own["factor"] for name, own in point["partial_factors"].items()}
        return cls(point["beta"], point["design_point"], point["alpha"], factors)


@dataclass(frozen=True)
class Place:
    output: str
    index: int
    place: str
    share: float
    """Of the check's failures, on the emulator."""
    at: list[float] | None = None
    """Its three coordinates."""


@dataclass(frozen=True)
class Check:
    pf: Figure | None
    share: float | None
    """Of the system's failures."""
    design_points: list[DesignPoint]
    """Nearest first."""
    places: list[Place]

    @classmethod
    def of(cls, check: CheckSummary, found: Findings) -> Self:
        pf = None if check.pf is None else figure(found, check.pf, check.ci)
        if pf and found.method == "adaptive" and check.share is not None:  # the emulator splits the system's Pf
            pf = Unverified(pf.value, pf.ci)
        points = [DesignPoint.of(point) for point in points_of(check.details) if {"alpha", "beta"} <= point.keys()]
        return cls(pf, check.share, points, [Place(**place) for place in check.places])


@dataclass(frozen=True)
class Life:
    """Pf up to each time, and within the year before it. Calls verify only the last cumulative one."""

    t: list[float]
    cumulative: list[Figure]
    annual: list[Figure]

    @classmethod
    def of(cls, found: Findings) -> Self:
        curves = found.details["over_time"]

        def curve(kind: str) -> list[Figure]:
            each = zip(curves[f"{kind}_pf"], curves[f"{kind}_pf_ci"], strict=True)
            return [Unverified(pf, _interval(ci)) for pf, ci in each]

        return cls(curves["t"], [*curve("cumulative")[:-1], figure(found, found.pf, found.ci)], curve("annual"))


def _interval(ci: Any) -> Interval | None:
    return (ci[0], ci[1]) if ci else None
