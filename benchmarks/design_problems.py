"""Design problems, each with its optimum. `unseen` ones had no part in tuning."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import pfail as pf


@dataclass(frozen=True)
class Case:
    problem: pf.Problem
    asked: dict[str, Any]
    optimum: float
    unseen: bool = field(default=False)


def normal(mean: Any, std: float) -> pf.Normal:
    return pf.Normal(mean=mean, std=std)


def lognormal(mean: Any, cov: float, **more: Any) -> pf.LogNormal:
    return pf.LogNormal(mean=mean, cov=cov, **more)


def three_constraints(std: float, beta: float, optimum: float) -> Case:
    """Youn and Choi (2004)."""
    limits = {
        "g1": "X1^2 * X2 / 20 - 1",
        "g2": "(X1 + X2 - 5)^2 / 30 + (X1 - X2 - 12)^2 / 120 - 1",
        "g3": "80 / (X1^2 + 8 * X2 + 5) - 1",
    }
    problem = pf.Problem({"d1": 4, "d2": 5, "X1": normal("d1", std), "X2": normal("d2", std)}, limit_state=limits)
    asked = {"minimise": "d1 + d2", "bounds": {"d1": (0, 10), "d2": (0, 10)}, "beta": dict.fromkeys(limits, beta)}
    return Case(problem, asked, optimum)


COLUMN = {"b": 300, "h": 300, "k": lognormal(0.6, 0.1), "E": lognormal(1e4, 0.05), "L": lognormal(3000, 0.01)}
BUCKLING = "k * pi^2 * E * b * h^3 / (12 * L^2)"
SIZE_THE_COLUMN = {"minimise": "b * h", "bounds": dict.fromkeys("bh", (150, 350)), "subject_to": ["h <= b"]}
SIZE_THE_COLUMN |= {"beta": 1.6448536}
SHORT = {"b": 10, "h": 15, "P": normal(500, 100), "M": normal(2000, 400), "Y": lognormal(5, 0.1)}
CANTILEVER = {"w": 2.5, "t": 2.5, "R": normal(4e4, 2000), "E": normal(2.9e7, 1.45e6)}
CANTILEVER |= {"X": normal(500, 100), "Y": normal(1000, 100)}
STRESS, SWAY = "600 * Y / (w * t^2) + 600 * X / (w^2 * t)", "4e6 / (E * w * t) * sqrt((Y / t^2)^2 + (X / w^2)^2)"
SIZE_THE_CANTILEVER = {"minimise": "w * t", "bounds": dict.fromkeys("wt", (1, 4)), "beta": {"stress": 3, "sway": 3}}


@pf.vectorized
def portal(Mc, Mb, H, V, m):
    """A plastic portal frame's load factors in its three mechanisms."""
    c, b = Mc * m[:, 0], Mb * m[:, 1]
    hinge = np.minimum(c, b)
    return {
        "use": np.column_stack(
            [5 * V / (2 * b + 2 * hinge), 5 * H / (2 * c + 2 * hinge), 5 * (H + V) / (2 * c + 2 * b + 2 * hinge)]
        )
    }


@pf.vectorized
def stepped(h0, h1, h2, h3, h4, h5, h6, h7, P, q, E):
    """A cantilever of eight lengths, 0.1 wide."""
    h, arm = np.column_stack([h0, h1, h2, h3, h4, h5, h6, h7]), np.arange(8, 0, -1) * 0.5
    moment, middle = P[:, None] * arm + q[:, None] * arm**2 / 2, arm - 0.25
    curvature = (P[:, None] * middle + q[:, None] * middle**2 / 2) / (E[:, None] * 0.1 * h**3 / 12)
    return {"stress": 60 * moment / h**2 / 1e3, "tip": 0.5 * curvature @ middle}


@pf.vectorized
def tube(D, t, N, E, e):
    """A pinned steel tube, 6 m long, with a bow."""
    area, inertia = np.pi * D * t, np.pi * D**3 * t / 8
    euler = np.pi**2 * E * inertia / 6000**2
    bending = N * np.abs(e) * D / 2 / inertia / np.maximum(1 - N / euler, 0.05)
    return {"stress": N / area + bending, "local": 0.12 * E * t / D}


@pf.vectorized
def wall(B, toe, phi, gamma, q, mu):
    """A gravity wall, 5 m high: its factors of safety."""
    ka = np.tan(np.pi / 4 - np.radians(phi) / 2) ** 2
    soil, surcharge, weight = ka * gamma * 12.5, ka * q * 5, 24 * (5 * B + 0.6 * toe)
    holding = 24 * (5 * B * (toe + B / 2) + 0.3 * toe**2)
    return {"sliding": mu * weight / (soil + surcharge), "tipping": holding / (soil * 5 / 3 + surcharge * 2.5)}


@pf.vectorized
def mount(k, c, m, w, F):
    """A machine on a spring and a damper."""
    size = np.hypot(k - m * w**2, c * w)
    return {"motion": F / size, "force": F * np.hypot(k, c * w) / size}


# Rolled I-sections in cm and kg/m, of two series, so that a heavier one is not always stiffer.
SECTIONS = {
    f"{series} {depth}": {
        "mass": round(0.785 * area, 1),
        "I": round(0.17 * area * (depth / 10) ** 2),
        "W": round(0.38 * area * depth / 10),
    }
    for series, factor in (("slim", 0.0148), ("wide", 0.034))
    for depth in range(160, 601, 40)
    for area in [factor * depth**1.43]
}
AREAS = [f"A{k}" for k in range(20)]
HEIGHTS = [f"h{k}" for k in range(8)]
CASES = {
    "column": Case(pf.Problem(COLUMN, limit_state=f"{BUCKLING} - 1.4622e6"), SIZE_THE_COLUMN, 56860),
    "column, as a check": Case(
        pf.Problem(COLUMN, {"load": BUCKLING}, checks={"buckling": "load >= 1.4622e6"}), SIZE_THE_COLUMN, 56860
    ),
    "three constraints": three_constraints(0.3, 3, 6.7289),
    "three constraints, wider": three_constraints(0.6, 2, 7.2750),
    "short column": Case(
        pf.Problem(SHORT, limit_state="1 - 4*M / (b*h^2*Y) - (P / (b*h*Y))^2", correlation=[("P", "M", 0.5)]),
        {"minimise": "b * h", "bounds": {"b": (5, 15), "h": (15, 25)}, "beta": 2.5},
        216.20,
    ),
    "cantilever": Case(
        pf.Problem(CANTILEVER, limit_state={"stress": f"R - ({STRESS})", "sway": f"2.2535 - {SWAY}"}),
        SIZE_THE_CANTILEVER,
        9.5203,
    ),
    "cantilever, as checks": Case(
        pf.Problem(CANTILEVER, {"S": STRESS, "D": SWAY}, checks={"stress": "S <= R", "sway": "D <= 2.2535"}),
        SIZE_THE_CANTILEVER,
        9.5203,
    ),
    "one load": Case(  # Sørensen (2004)
        pf.Problem(
            {"z": 10, "R": lognormal(1, 0.15), "G": normal(2, 0.2), "Q": pf.Gumbel(mean=3, cov=0.3)},
            limit_state="z * R - G - Q",
        ),
        {"minimise": "z", "bounds": {"z": (5, 30)}, "beta": 4.3},
        15.466,
    ),
    "stepped beam": Case(
        pf.Problem(
            dict.fromkeys(HEIGHTS, 0.2)
            | {"P": pf.Gumbel(mean=20, cov=0.2), "q": normal(8, 1.2), "E": lognormal(2.1e8, 0.05)}
            | {"fy": lognormal(300, 0.07)},
            stepped,
            checks={"yield": "max(stress) <= fy", "deflection": "tip <= 0.08"},
        ),
        {"minimise": " + ".join(HEIGHTS), "bounds": dict.fromkeys(HEIGHTS, (0.04, 0.3))}
        | {"beta": {"yield": 3.8, "deflection": 1.5}},
        1.2845,
    ),
    "twenty members": Case(
        pf.Problem(
            dict.fromkeys(AREAS, 1000) | {"P": lognormal(1e5, 0.2), "E": lognormal(2e5, 0.1)},
            {"sag": f"1000 * P / E * ({' + '.join(f'{k * k} / {name}' for k, name in enumerate(AREAS, 1))})"},
            checks={"deflection": "sag <= 400"},
        ),
        {"minimise": " + ".join(AREAS), "bounds": dict.fromkeys(AREAS, (200, 20000)), "beta": 3},
        105658,
    ),
    "catalogue": Case(
        pf.Problem(
            {"mass": 50, "I": 2e4, "W": 1000, "G": normal(10, 1), "Q": pf.Gumbel(mean=12, cov=0.3)}
            | {"E": lognormal(2.1e4, 0.03), "fy": lognormal(28, 0.07)},
            {"stress": "(G + Q + mass / 100) * 800 / W", "sag": "5 * Q / 100 * 800^4 / (384 * E * I)"},
            checks={"bending": "stress <= fy", "deflection": "sag <= 800 / 300"},
        ),
        {"minimise": "mass", "choices": {"section": SECTIONS}, "beta": {"bending": 3.8, "deflection": 1.5}},
        70.0,
    ),
    "portal": Case(
        pf.Problem(
            {
                "Mc": 150,
                "Mb": 150,
                "H": pf.Gumbel(mean=50, std=15),
                "V": normal(60, 12),
                "m": lognormal(1, 0.1, size=2),
            },
            portal,
            checks={"collapse": "max(use) <= 1"},
        ),
        {"minimise": "Mc + Mb", "bounds": dict.fromkeys(("Mc", "Mb"), (80, 350)), "beta": 3.3},
        360.0,
    ),
    "tube": Case(
        pf.Problem(
            {"D": 200, "t": lognormal(6, 0.04), "N": pf.Gumbel(mean=5e5, cov=0.15), "E": lognormal(2.1e5, 0.04)}
            | {"e": normal(8, 3), "fy": lognormal(390, 0.07)},
            tube,
            checks={"yield": "stress <= fy", "wrinkling": "stress <= local"},
        ),
        {"minimise": "pi * D * t.mean", "bounds": {"D": (150, 400), "t.mean": (2, 10)}, "beta": 3.8},
        3656,
        unseen=True,
    ),
    "wall": Case(
        pf.Problem(
            {"B": 2, "toe": 0.5, "phi": lognormal(32, 0.08), "gamma": normal(18, 1), "q": pf.Gumbel(mean=10, cov=0.3)}
            | {"mu": lognormal(0.9, 0.1)},
            wall,
            checks={"slides": "sliding >= 1", "tips": "tipping >= 1"},
            correlation=[("phi", "mu", 0.5)],
        ),
        {"minimise": "5 * B + 1.5 * toe", "bounds": {"B": (0.5, 4), "toe": (0, 2)}}
        | {"beta": {"slides": 3, "tips": 3.8}, "subject_to": ["toe <= B"]},
        7.808,
        unseen=True,
    ),
    "mount": Case(
        pf.Problem(
            {"k": lognormal(300, 0.08), "c": 5, "m": normal(1, 0.05), "w": normal(40, 2.5), "F": lognormal(1, 0.15)},
            mount,
            checks={"shaking": "motion <= 0.002", "floor": "force <= 0.9"},
        ),
        {"minimise": "1000 / k.mean + 0.02 * c", "bounds": {"k.mean": (100, 700), "c": (2, 20)}, "beta": 3},
        2.344,
        unseen=True,
    ),
}
