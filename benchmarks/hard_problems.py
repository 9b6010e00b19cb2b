"""Hard problems with exact answers: closed forms, or one-dimensional integrals of them.

Each is a function of a few standard normals v, hidden in a random rotation of `dim` variables with mixed units.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import pfail as pf


@dataclass(frozen=True)
class Hard:
    problem: pf.Problem
    exact: float


HARD: dict[str, Hard] = {}


def over_normal(function: Callable[[float], float], kinks: tuple[float, ...] = (0.0,)) -> float:
    return integrate.quad(
        lambda t: function(t) * stats.norm.pdf(t), -12, 12, points=kinks, limit=500, epsabs=0, epsrel=1e-8
    )[0]


def either(*betas: float) -> float:
    """Any of several independent modes."""
    return -math.expm1(sum(math.log1p(-ndtr(-beta)) for beta in betas))


def in_rotation(name: str, dim: int, g: Callable[[Any], Any], exact: float) -> Hard:
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    turn = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    units, offsets, scale = 10 ** rng.uniform(-4, 8, dim), rng.uniform(-3, 12, dim), 10 ** rng.uniform(-6, 9)

    @pf.vectorized
    def limit_state(**x: Any) -> Any:
        return scale * g(turn @ (np.array([x[f"x{i}"] for i in range(dim)]) / units[:, None] - offsets[:, None]))

    variables = {f"x{i}": pf.Normal(mean=offsets[i] * units[i], std=units[i]) for i in range(dim)}
    return Hard(pf.Problem(variables, limit_state=limit_state, name=name), exact)


def rotated(name: str, dim: int, g: Callable[[Any], Any], exact: float) -> None:
    HARD[name] = in_rotation(name, dim, g, exact)


def physical(name: str, exact: float, variables: dict[str, Any], **sides: Any) -> None:
    HARD[name] = Hard(pf.Problem(variables, name=name, **sides), exact)


def three_digits(x: Any) -> Any:
    return np.array([float(f"{value:.2e}") for value in x])


def noise(v: Any) -> Any:
    """Standard normal, and the same whenever the point is."""
    return np.array([np.random.default_rng(zlib.crc32(point.tobytes())).standard_normal() for point in v.T.copy()])


rotated("even-odds", 3, lambda v: v[0] + 0.2 * v[0] ** 3 + 0.3 * v[0] * v[1] ** 2, 0.5)
rotated("one-variable", 1, lambda v: (3.1 - v[0]) * (v[0] + 3.4), ndtr(-3.1) + ndtr(-3.4))
rotated("one-in-a-billion", 6, lambda v: 6 - v[0] + 0.03 * v[1] ** 2, over_normal(lambda t: ndtr(-6 - 0.03 * t * t)))
rotated("linear-200", 200, lambda v: 4 - v[0], ndtr(-4))
rotated("saturating-30", 30, lambda v: np.tanh((3.3 - v[0]) / 2), ndtr(-3.3))
rotated("two-sided", 5, lambda v: 3.2 - np.abs(v[0]), 2 * ndtr(-3.2))
rotated("two-modes-10", 10, lambda v: np.minimum(3 - v[0], 3.2 - v[1]), either(3, 3.2))
rotated("two-modes-40", 40, lambda v: np.minimum(3 - v[0], 3.1 - v[1]), either(3, 3.1))
rotated(
    "three-modes",
    4,
    lambda v: np.min([3.3 - v[0], 2 * (3.4 - v[1]), 0.7 * (3.5 - v[2])], axis=0),
    either(3.3, 3.4, 3.5),
)
rotated("six-modes", 3, lambda v: 3.5 - np.abs(v).max(axis=0), 1 - (1 - 2 * ndtr(-3.5)) ** 3)
rotated("hidden-2", 2, lambda v: np.minimum(0.2 * (3.8 - v[0]), 3 * (3 - v[1])), either(3.8, 3))
rotated("hidden-5", 5, lambda v: np.minimum(0.3 * (3.6 - v[0]), 2 * (3.1 - v[1])), either(3.6, 3.1))
rotated("hidden-10", 10, lambda v: np.minimum(0.3 * (3.3 - v[0]), 1.5 * (3.2 - v[1])), either(3.3, 3.2))
rotated("hidden-cliff", 5, lambda v: np.minimum(3.3 - v[0], 100 * (3.3 - v[1])), either(3.3, 3.3))
rotated("hidden-behind", 3, lambda v: np.minimum(0.25 * (3.5 - v[0]), 2.5 * (3.2 + v[0])), ndtr(-3.5) + ndtr(-3.2))
rotated(
    "hidden-third",
    7,
    lambda v: np.min([0.4 * (3.2 - v[0]), 0.5 * (3.3 - v[1]), 1.2 * (3.3 - v[2])], axis=0),
    either(3.2, 3.3, 3.3),
)
rotated(
    "hidden-jump",
    6,
    lambda v: 3.25 - v[0] - 4 * (v[1] > 3.1),
    ndtr(3.1) * ndtr(-3.25) + ndtr(-3.1) * ndtr(0.75),
)
rotated("corner", 4, lambda v: np.maximum(2 - v[0], 2.2 - v[1]), ndtr(-2) * ndtr(-2.2))
rotated("wedge", 6, lambda v: 2.8 - v[0] + 1.5 * np.abs(v[1]), over_normal(lambda t: ndtr(-2.8 - 1.5 * abs(t))))
rotated("thin-slab", 3, lambda v: np.abs(v[0] - 2.5) - 0.05, ndtr(-2.45) - ndtr(-2.55))
rotated("island", 2, lambda v: np.hypot(v[0] - 3, v[1]) - 0.6, stats.ncx2.cdf(0.36, 2, 9))
rotated("sharp-parabola", 4, lambda v: 2.5 - v[0] + 2 * v[1] ** 2, over_normal(lambda t: ndtr(-2.5 - 2 * t * t)))
rotated("concave", 8, lambda v: 5 - v[0] - 0.4 * v[1] ** 2, over_normal(lambda t: ndtr(0.4 * t * t - 5)))
rotated("sphere-10", 10, lambda v: 5.6 - np.linalg.norm(v, axis=0), stats.chi.sf(5.6, 10))
rotated(
    "curved-100",
    100,
    lambda v: 3 - v[0] + 0.02 * ((v[1:] ** 2).sum(axis=0) - 99),
    stats.chi2(99).expect(lambda c: ndtr(-3 - 0.02 * (c - 99)), lb=20, ub=250),
)
rotated(
    "wavy", 2, lambda v: 3.2 - v[0] + 0.6 * np.sin(3 * v[1]), over_normal(lambda t: ndtr(-3.2 - 0.6 * math.sin(3 * t)))
)
rotated(
    "saddle", 5, lambda v: 6 - v[0] * v[1], 2 * integrate.quad(lambda t: ndtr(-6 / t) * stats.norm.pdf(t), 0, 12)[0]
)
rotated("jump", 3, lambda v: 4 - v[0] - 1.5 * (v[1] > 1), ndtr(1) * ndtr(-4) + ndtr(-1) * ndtr(-2.5))
rotated("cliff", 4, lambda v: np.where(v[0] > 2.9, -1.0, 4.5 - v[0] + 0.1 * np.tanh(v[1])), ndtr(-2.9))
rotated(
    "pass-or-fail-2",
    2,
    lambda v: np.where(v[0] > 2.6 + 0.15 * v[1] ** 2, -1.0, 1.0),
    over_normal(lambda t: ndtr(-2.6 - 0.15 * t * t)),
)
rotated("pass-or-fail-5", 5, lambda v: np.where(v[0] > 3, -1.0, 1.0), ndtr(-3))
rotated("plateau", 4, lambda v: np.minimum(1.0, 3.4 - v[0]), ndtr(-3.4))
rotated("three-digits", 5, lambda v: 12.95 - three_digits(10 + v[0]), ndtr(-2.95))
rotated("noisy", 4, lambda v: 3 - v[0] + 0.05 * noise(v), ndtr(-3 / math.hypot(1, 0.05)))
physical(
    "products-and-ratios",
    ndtr(-4 / math.sqrt(0.09 * 4 + 0.04 * 9 + 0.25)),
    {
        "a": pf.LogNormal(log_mean=0, log_std=0.3, size=4),
        "b": pf.LogNormal(log_mean=0, log_std=0.2),
        "r": pf.LogNormal(log_mean=4, log_std=0.5),
    },
    response="a[0] * a[1] / (a[2] * a[3] * b^3)",
    capacity="r",
)
physical(
    "ratio-of-normals",
    ndtr(-(3 * 5 - 6) / math.hypot(3 * 0.8, 1.2)),
    {"a": pf.Normal(mean=6, std=1.2), "b": pf.Normal(mean=5, std=0.8)},
    limit_state="3 - a / b",
)
physical(
    "heavy-tails",
    over_normal(lambda t: stats.t.sf(25 - t, 3)),
    {"t": stats.t(3), "n": pf.Normal(mean=0, std=1)},
    limit_state="25 - t - n",
)
physical(
    "largest-of-five-frechet",
    -math.expm1(-5 * 12.0**-4),
    {"x": pf.Frechet(shape=4, scale=1, size=5)},
    response="max(x)",
    capacity=12,
)
physical(
    "sum-of-exponentials",
    stats.gamma.sf(42, 20),
    {"x": pf.Exponential(mean=1, size=20)},
    response="sum(x)",
    capacity=42,
)
physical("corner-of-a-cube", 0.2**4 / 24, {"x": pf.Uniform(lower=0, upper=1, size=4)}, response="sum(x)", capacity=3.8)
physical(
    "capacity-of-twenty",
    over_normal(lambda t: stats.gamma.cdf(math.exp(3 + 0.15 * t), 40)),
    {"bar": pf.Gamma(shape=2, scale=1, size=20), "load": pf.LogNormal(log_mean=3, log_std=0.15)},
    response="load",
    capacity="sum(bar)",
)
physical(
    "two-modes-random-capacity",
    over_normal(lambda t: either(4 + 0.5 * t, (4 + 0.5 * t + 5.5) / 3)),
    {"x": pf.Normal(mean=0, std=1, size=3), "r": pf.Normal(mean=4, std=0.5)},
    response="max((x[0] + x[1]) / sqrt(2), 3 * (x[0] - x[1]) / sqrt(2) - 5.5)",
    capacity="r",
)


# The solver gives no value past a border, which counts as collapse.
_LOAD, _LIMIT = stats.lognorm(0.2, scale=100), stats.lognorm(0.1, scale=180)
physical(
    "collapse-1",
    _LOAD.sf(175) + integrate.quad(lambda p: _LOAD.pdf(p) * _LIMIT.cdf(p), 0, 175)[0],
    {"P": _LOAD, "limit": _LIMIT},
    response="P + 0 * sqrt(175 - P)",
    capacity="limit",
    on_failure="fail",
)
physical(
    "collapse-4",
    either(2.9, 3.0),
    {name: pf.Normal(mean=0, std=1) for name in "abcd"},
    limit_state="2.9 - (a + b) / sqrt(2) + 0 * sqrt(3 - (c - d) / sqrt(2))",
    on_failure="fail",
)
physical(
    "collapse-curved",
    over_normal(lambda t: ndtr(-2.6 - 0.15 * t * t)),
    {name: pf.Normal(mean=0, std=1) for name in "abc"},
    limit_state="3.4 - a + 0.1 * c^2 + 0 * sqrt(2.6 + 0.15 * b^2 - a) + 9 * max(abs(b) - 2, 0)^2",
    on_failure="fail",
)
