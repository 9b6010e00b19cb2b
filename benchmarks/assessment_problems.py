"""Structures that stand: evidence, time, fields, copulas and few tests, each with an exact or a reference Pf."""

from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import pfail as pf

U = pf.Normal(mean=0, std=1)
TESTS = np.array([31.2, 28.4, 35.1, 30.3, 33.8, 27.6, 32.5, 29.1, 36.0, 30.9, 34.2, 26.8])


@dataclass(frozen=True)
class Case:
    """`error` is the reference's own, as a share of it. `cumulative` and `annual` have Pf by time."""

    problem: pf.Problem
    exact: float
    error: float = 0.0
    prior: float | None = None
    cumulative: dict[float, float] = field(default_factory=dict)
    annual: dict[float, float] = field(default_factory=dict)


def lognormal(mean, std, **more):
    return pf.LogNormal(mean=mean, std=std, **more)


def over(function, low=-9.0, high=9.0):
    """The mean over a standard normal."""
    return integrate.quad(lambda z: stats.norm.pdf(z) * function(z), low, high, epsabs=0, limit=200)[0]


def aging(years, survived=None, sag=None):
    """A capacity that loses 0.6% a year, under a load that is drawn anew each year. The solver gives the capacity."""
    t, load = np.arange(1, years + 1), stats.gumbel_r(40 - np.euler_gamma * 6.2376, 6.2376)
    z, spread = np.linspace(-9, 9, 3601), np.log1p(0.1**2) ** 0.5
    strength = 130 * np.exp(3 * spread * z / 3**0.5 - 1.5 * spread**2)
    weights = stats.norm.pdf(z) * (1 if sag is None else stats.norm.pdf(2600 / strength, sag, 1.0))
    standing = weights @ np.exp(np.cumsum(load.logcdf(strength[:, None] * (1 - 0.006 * t)), axis=1))
    prior = (
        1
        - stats.norm.pdf(z) @ np.exp(load.logcdf(strength[:, None] * (1 - 0.006 * t)).sum(1)) / stats.norm.pdf(z).sum()
    )
    standing = np.r_[weights.sum(), standing]
    later = t[survived or 0 :]
    cumulative, annual = 1 - standing[later] / standing[survived or 0], 1 - standing[later] / standing[later - 1]
    given = ([pf.Survived(survived)] if survived else []) + ([pf.Measured("sag", sag, std=1.0)] if sag else [])
    problem = pf.Problem(
        {"x": lognormal(1, 0.1, size=3), "Q": pf.Gumbel(mean=40, std=8, size="t")},
        {"capacity": "130 * prod(x)", "sag": "20 / prod(x)"},
        checks={"bending": "Q <= capacity * (1 - 0.006 * t)"},
        time=t,
        given=given,
    )
    curves = (dict(zip(later.tolist(), each, strict=True)) for each in (cumulative, annual))
    return Case(problem, cumulative[-1], 0.0, prior if given else None, *curves)


@pf.vectorized
def bar(a):
    return ((1 - MIDDLES) / a).mean(axis=1)


@pf.vectorized
def section(b, h, fy):
    lost = 2 * 5e-5 * YEARS
    return {"M": (b[:, None] - lost) * (h[:, None] - lost) ** 2 * fy[:, None] / 4, "own": 78500 * b * h * 25 / 8}


def frame_sway(P1, P2, P3, Ec, Eb, I, A):  # noqa: E741
    """Blatman and Sudret's (2010) frame, with shear: the top right joint's sway in cm."""
    stiffness, loads = np.zeros((72, 72)), np.zeros(72)
    for first, second, kind, modulus in MEMBERS:
        (dx, dy), E = JOINTS[second] - JOINTS[first], (Ec, Eb)[modulus]
        L = np.hypot(dx, dy)
        shear = 12 * I[kind] * 2.6 / (A[kind] * 5 / 6 * L**2)
        local, bent = np.zeros((6, 6)), np.ix_([1, 2, 4, 5], [1, 2, 4, 5])
        local[np.ix_([0, 3], [0, 3])] = E * A[kind] / L * np.array([[1, -1], [-1, 1]])
        near, far = (4 + shear) * L**2, (2 - shear) * L**2
        rows = [
            [12, 6 * L, -12, 6 * L],
            [6 * L, near, -6 * L, far],
            [-12, -6 * L, 12, -6 * L],
            [6 * L, far, -6 * L, near],
        ]
        local[bent] = E * I[kind] / (L**3 * (1 + shear)) * np.array(rows)
        turn = np.kron(np.eye(2), [[dx / L, dy / L, 0], [-dy / L, dx / L, 0], [0, 0, 1]])
        own = np.r_[3 * first : 3 * first + 3, 3 * second : 3 * second + 3]
        stiffness[np.ix_(own, own)] += turn.T @ local @ turn
    loads[12::12] = P3, P2, P1, P1, P1
    return 30.48 * np.linalg.solve(stiffness[12:, 12:], loads[12:])[-3]


def frame():
    inertias = zip(
        (0.94, 1.33, 2.47, 3, 1.25, 1.63, 2.69, 3), (0.12, 0.15, 0.3, 0.35, 0.3, 0.4, 0.65, 0.75), strict=True
    )
    areas = zip((3.36, 4, 5.44, 6, 2.72, 3.13, 4.01, 4.5), (0.6, 0.8, 1, 1.2, 1, 1.1, 1.3, 1.5), strict=True)
    moments = {f"I{k}": x for k, x in enumerate(inertias)} | {f"A{k}": x for k, x in enumerate(areas)}
    pairs = [(a, b, 0.95 if a[1] == b[1] else 0.13) for a in moments for b in moments if a < b] + [("Ec", "Eb", 0.9)]
    moments |= {"Ec": (497e3, 4e4), "Eb": (454e3, 4e4)}
    variables = {name: pf.Normal(mean=mean, std=std, lower=0) for name, (mean, std) in moments.items()}
    variables |= {"P1": lognormal(30, 9), "P2": lognormal(20, 8), "P3": lognormal(16, 6.4)}

    def sway(P1, P2, P3, Ec, Eb, **x):
        return frame_sway(P1, P2, P3, Ec, Eb, *([x[f"{kind}{k}"] for k in range(8)] for kind in "IA"))

    ranks = [(a, b, 6 / np.pi * np.arcsin(rho / 2)) for a, b, rho in pairs]
    return Case(pf.Problem(variables, sway, 5, rank_correlation=ranks), 1.53e-3, 0.016)


def few_tests():
    logs, load = np.log(TESTS), stats.gumbel_r(14, 1.2)
    strength = stats.t(11, logs.mean(), logs.std(ddof=1) * (1 + 1 / 12) ** 0.5)
    exact = integrate.quad(lambda q: load.pdf(q) * strength.cdf(np.log(q)), 8, 80, epsabs=0)[0]
    variables = {"R": pf.fit(TESTS, "lognormal", predictive=True), "Q": pf.Gumbel(location=14, scale=1.2)}
    return Case(pf.Problem(variables, limit_state="R - Q"), exact)


def impact():
    """A lorry hits in one year of 500, over 50 years; and one, two or three bars are lost."""
    some, lost = 1 - (1 - 0.002) ** 50, {0: 0.9, 1: 0.08, 2: 0.02}
    z = np.linspace(-8, 8, 3201)
    rooms = {count: (10 - count) * 10 - 40 + 8 * 2**0.5 * z for count in lost}
    chances = (np.where(room < 0, 1, 1 - (1 - 0.002 * ndtr((30 - room) / 10)) ** 50) for room in rooms.values())
    exact = sum(
        p * (stats.norm.pdf(z) @ each) / stats.norm.pdf(z).sum() for p, each in zip(lost.values(), chances, strict=True)
    )
    assert 0 < exact < some
    variables = {"hit": pf.Normal(mean=30, std=10, present=0.002, maximum_of=50), "G": pf.Normal(mean=40, std=8)}
    variables |= {"lost": pf.Discrete(list(lost), list(lost.values())), "model": pf.Normal(mean=0, std=8)}
    return Case(pf.Problem(variables, "G + hit + 10 * lost", "100 + model"), exact)


def readings():
    """A tie that thins along a field, read at five places. Its weight, the mean, must stay over a limit."""
    x = np.linspace(0, 1, 60)
    covariance, places = np.exp(-(((x[:, None] - x) / 0.25) ** 2)), [5, 17, 29, 41, 53]
    read = np.array([-0.4, -0.9, -0.2, 0.3, -0.6])
    gain = np.linalg.solve(covariance[np.ix_(places, places)] + 0.3**2 * np.eye(5), covariance[places].mean(axis=1))
    left = covariance.mean() - gain @ covariance[places].mean(axis=1)
    problem = pf.Problem(
        {"s": pf.Field(U, x, 0.25, "gaussian"), "w": pf.Normal(mean=0, std=0.2)},
        limit_state="mean(s) + 1.2 + w",
        given=[pf.Measured(f"s[{place}]", value, std=0.3) for place, value in zip(places, read, strict=True)],
    )
    return Case(
        problem, ndtr(-(gain @ read + 1.2) / (left + 0.04) ** 0.5), 0.0, ndtr(-1.2 / (covariance.mean() + 0.04) ** 0.5)
    )


MIDDLES, YEARS = (np.arange(512) + 0.5) / 512, np.linspace(0, 30, 601)
JOINTS = np.array([(x, y) for y in (0, 16, 28, 40, 52, 64) for x in (0, 25, 55, 80)], dtype=float)
MEMBERS = [
    member
    for storey, outer in enumerate((2, 1, 1, 0, 0))
    for k, joint in enumerate(range(4 * storey + 4, 4 * storey + 8))
    for member in [
        (joint - 4, joint, outer + (k in (1, 2)), 0),
        *[(joint, joint + 1, outer + 4 + (k == 1), 1)] * (k < 3),
    ]
]
RATES = {"X1": pf.Exponential(rate=1), "X2": pf.Exponential(rate=3)}
CASES = {
    "degrading": Case(  # Sudret (2008)
        pf.Problem(
            {"R": pf.Normal(mean=5, std=0.3), "S": pf.Field(pf.Normal(mean=3, std=0.5), length=10, kernel="gaussian")},
            limit_state="R - 0.01 * t - S",
            time=np.linspace(0, 50, 201),
        ),
        1.577e-2,
        0.003,
        cumulative={0: 3.018e-4},
    ),
    "corroded beam": Case(
        pf.Problem(
            {"b": lognormal(0.2, 0.01), "h": lognormal(0.04, 0.004), "fy": lognormal(240e6, 24e6)}
            | {"F": pf.Field(pf.Normal(mean=3500, std=700), length=1, kernel="gaussian")},
            section,
            checks={"bending": "F * 5 / 4 + own <= history(M)"},
            time=YEARS,
        ),
        8.41e-4,
        0.003,
        cumulative={0: 2.57e-6, 10: 6.65e-5, 20: 2.62e-4},
    ),
    "measured": Case(  # Straub (2011)
        pf.Problem({"R": pf.Weibull(shape=3, scale=10)}, limit_state="R - 2", given=[pf.Measured("R", 6, std=1)]),
        3.538e-6,
        prior=7.968e-3,
    ),
    "proof load": Case(
        pf.Problem(
            {"R": lognormal(3e6, 3e5), "F": pf.Normal(mean=750, std=50)},
            limit_state="R - F / (1e-4 * pi)",
            given=["R >= 800 / (1e-4 * pi)"],
        ),
        9.069e-3,
        prior=0.02920,
    ),
    "two loads": Case(  # Sørensen (2004), by Ferry Borges and Castanheta
        pf.Problem(
            {"R": lognormal(1, 0.15), "G": pf.Normal(mean=1, std=0.1)}
            | {
                "Q1": pf.Gumbel(mean=1, std=0.2, maximum_of=0.5, size=2),
                "Q2": pf.Gumbel(mean=1, std=0.4, maximum_of=0.5, size=2),
            },
            {"effect": "0.4 * G + 0.6 * Q1 + 0.3 * Q2"},
            checks={"strength": "effect <= 3.05 * R"},
        ),
        1.7145e-5,
    ),
    "bar": Case(pf.Problem({"a": pf.Field(lognormal(1, 0.1), MIDDLES, 0.01)}, bar, 0.535), 1.889e-4, 0.005),
    "frame": frame(),
    "Frank": Case(
        pf.Problem(RATES, limit_state="8 * X1 + 2 * X2 - 1", copulas=[pf.Copula("frank", ["X1", "X2"], theta=10)]),
        0.10384,
    ),
    "Gaussian": Case(
        pf.Problem(RATES, limit_state="8 * X1 + 2 * X2 - 1", copulas=[pf.Copula("gaussian", ["X2", "X1"], theta=0.5)]),
        0.08718,
    ),
    "few tests": few_tests(),
    "impact": impact(),
    "readings": readings(),
    "one year": aging(1),
    "fifty years": aging(50),
    "inspected": aging(50, survived=20, sag=24.0),
}
