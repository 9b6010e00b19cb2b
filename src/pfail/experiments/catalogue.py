"""The built-in problems. A reference value is for comparison only: no method can see it."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError, as_path, brief, suggest
from pfail.common.types import Array
from pfail.problem.functions import vectorized
from pfail.problem.problem import Problem
from pfail.solvers.laminate import Laminate
from pfail.solvers.truss import Truss
from pfail.variables.families import Gumbel, LogNormal, Normal, Uniform

CHORDS, DIAGONALS, MIDSPAN = 11, 12, 3
WARREN = Truss(
    nodes=[(4.0 * i, 0.0) for i in range(7)] + [(2.0 + 4.0 * i, 2.0) for i in range(6)],
    bars=[(i, i + 1) for i in (*range(6), *range(7, 12))]
    + [bar for i in range(6) for bar in ((i, 7 + i), (7 + i, i + 1))],
    supports={0: "xy", 6: "y"},
)
PLATE = Laminate([90, 45, -45, -45, 45, 90], 125e-6)


def _midspan(stiffness: Array, P: Array) -> Array:
    loads = np.zeros((len(P), 13, 2))
    loads[:, 7:, 1] = -P
    return -WARREN.displacements(stiffness, loads)[:, MIDSPAN, 1]


@vectorized
def truss_deflection(E: Array, A_chord: Array, A_diagonal: Array, P: Array) -> Array:
    return _midspan(E * np.hstack([A_chord, A_diagonal]), P)


@vectorized
def grouped_truss_deflection(E1: Array, E2: Array, A1: Array, A2: Array, P: Array) -> Array:
    return _midspan(np.repeat(np.column_stack([E1 * A1, E2 * A2]), [CHORDS, DIAGONALS], axis=1), P)


@vectorized
def plate_deflection(E1: Array, E2: Array, G12: Array, nu12: Array, L: Array, q0: Array) -> Array:
    return PLATE.deflection(E1, E2, G12, nu12, L, q0)


@vectorized
def plate_compliance(E1: Array, E2: Array, G12: Array, nu12: Array, L: Array) -> Array:
    return PLATE.deflection(E1, E2, G12, nu12, L)


def _truss() -> dict[str, Any]:
    variables = {
        "E": LogNormal(mean=210e9, cov=0.1, size=CHORDS + DIAGONALS),
        "A_chord": LogNormal(mean=2e-3, cov=0.1, size=CHORDS),
        "A_diagonal": LogNormal(mean=1e-3, cov=0.1, size=DIAGONALS),
        "P": Gumbel(mean=5e4, std=7.5e3, size=6),
        "limit": Normal(mean=0.115, std=0.01),
    }
    units = {"E": "Pa", "A_chord": "m²", "A_diagonal": "m²", "P": "N", "limit": "m", "response": "m"}
    return {"variables": variables, "response": truss_deflection, "capacity": "limit", "units": units}


def _truss_10() -> dict[str, Any]:
    means = {"E1": 210e9, "E2": 210e9, "A1": 2e-3, "A2": 1e-3}
    variables = {name: LogNormal(mean=mean, cov=0.1) for name, mean in means.items()}
    loads = {"P": Gumbel(mean=5e4, std=7.5e3, size=6), "limit": 0.12}
    units = {"E1": "Pa", "E2": "Pa", "A1": "m²", "A2": "m²", "P": "N", "limit": "m", "response": "m"}
    return {"variables": variables | loads, "response": grouped_truss_deflection, "capacity": "limit", "units": units}


def _plate(load_in_response: bool, uniform: bool = False) -> dict[str, Any]:
    variables = {
        "E1": Uniform(lower=0.91 * 150e9, upper=1.09 * 150e9) if uniform else Normal(mean=150e9, cov=0.05),
        "E2": Normal(mean=9e9, cov=0.05),
        "G12": Normal(mean=4.6e9, cov=0.05),
        "nu12": Normal(mean=0.34, cov=0.05),
        "L": Normal(mean=0.075, cov=0.02),
        "q0": Normal(mean=1.3e5, cov=0.15),
        "w_all": LogNormal(mean=8e-3, cov=0.03),
    }
    units = {"E1": "Pa", "E2": "Pa", "G12": "Pa", "L": "m", "q0": "Pa", "w_all": "m"}
    if load_in_response:
        return {
            "variables": variables,
            "units": units | {"response": "m"},
            "response": plate_deflection,
            "capacity": "w_all",
        }
    # A load that lifts the plate cannot fail it, but would turn w_all / q0 negative.
    return {"variables": variables, "response": plate_compliance, "capacity": "w_all / max(q0, 1e-9)", "units": units}


def _linear() -> dict[str, Any]:
    variables = {"X1": Normal(mean=1, cov=0.1), "X2": Normal(mean=10, cov=0.3)}
    return {"variables": variables, "response": "X2", "capacity": "18 - X1"}


def _damper() -> dict[str, Any]:
    variables = {
        "beta1": Uniform(lower=0.9, upper=1.5),
        "beta2": Normal(mean=1.3, cov=0.05),
        "y_all": Normal(mean=30, cov=0.15),
    }
    amplitude = (
        "abs(1 - 1/beta2^2) / sqrt((1 - 0.01/beta1^2 - 1/beta1^2 - 1/beta2^2 + 1/(beta1*beta2)^2)^2"
        " + 4 * 0.02^2 * (1/beta1 - 1/(beta1*beta2^2))^2)"
    )
    return {"variables": variables, "response": amplitude, "capacity": "y_all"}


def _crack(family: Any, toughness: tuple[float, float], stress: tuple[float, float]) -> dict[str, Any]:
    moments = {"Kc": toughness, "a": (5e-3, 1e-3), "F": (0.99, 0.01), "stress": stress}
    variables = {name: family(mean=mean, std=std) for name, (mean, std) in moments.items()}
    units = {"Kc": "MPa√m", "a": "m", "stress": "MPa", "response": "MPa√m"}
    return {"variables": variables, "units": units, "response": "F * stress * sqrt(pi * max(a, 0))", "capacity": "Kc"}


def _in_two_normals(limit_state: str) -> dict[str, Any]:
    return {"variables": {"u1": Normal(mean=0, std=1), "u2": Normal(mean=0, std=1)}, "limit_state": limit_state}


def linear_in(dim: int) -> dict[str, Any]:
    return {"variables": {"u": Normal(mean=0, std=1, size=dim)}, "limit_state": f"3.5 - sum(u) / {math.sqrt(dim)!r}"}


FOUR_BRANCHES = (
    "3 + 0.1*(u1 - u2)^2 - (u1 + u2)/sqrt(2)",
    "3 + 0.1*(u1 - u2)^2 + (u1 + u2)/sqrt(2)",
    "u1 - u2 + 7/sqrt(2)",
    "u2 - u1 + 7/sqrt(2)",
)


@dataclass(frozen=True)
class Entry:
    about: str
    reference: float
    arguments: Callable[[], dict[str, Any]]
    structure: str = ""


_TRUSS = (
    "It is a simply supported Warren truss of 23 pin-jointed bars, 24 m long and 2 m deep, with a load P on each of "
    "its six upper nodes. It fails when the sag at midspan passes the limit."
)
_PLATE = (
    "It is a simply supported square plate of side L, with six plies of 0.125 mm at [90, 45, -45]s, under a "
    "sinusoidal pressure q0. It fails when the deflection at its centre passes the limit."
)
_DAMPER = (
    "A mass on a spring is shaken near resonance, and a small tuned mass damps it. beta1 and beta2 are the two "
    "frequencies over that of the load. It fails when the amplitude passes y_all."
)
_CRACK = "A plate in tension has a crack. It fails when the stress intensity passes the toughness."


CATALOGUE = {
    "truss": Entry("23-bar truss, each bar its own E and A (Capasso)", 1.973e-3, _truss, _TRUSS),
    "truss-10": Entry("the same truss in 10 variables, with a fixed limit", 1.519e-3, _truss_10, _TRUSS),
    "plate-lrvf": Entry("laminate plate, the load in the response (Capasso)", 6.235e-3, partial(_plate, True), _PLATE),
    "plate-hrvf": Entry("laminate plate, the load in the capacity (Capasso)", 6.235e-3, partial(_plate, False), _PLATE),
    "plate-uniform": Entry("the same with a uniform E1 (Chaudhuri)", 6.312e-3, partial(_plate, False, True), _PLATE),
    "linear": Entry("two normal variables (Chaudhuri)", 9.849e-3, _linear),
    "damper": Entry("tuned mass damper, a thin failure band (Chaudhuri)", 4.326e-3, _damper, _DAMPER),
    "crack-0": Entry(
        "cracked plate, case 0 (Zio)", 1.167e-3, partial(_crack, Normal, (149.3, 22.2), (600, 60)), _CRACK
    ),
    "crack-1": Entry(
        "cracked plate, case 1 (Zio)", 4.497e-7, partial(_crack, Normal, (149.3, 22.2), (300, 30)), _CRACK
    ),
    "crack-2": Entry("cracked plate, case 2 (Zio)", 4.381e-7, partial(_crack, Normal, (160, 18), (500, 45)), _CRACK),
    "crack-3": Entry(
        "cracked plate, lognormal (Zio)", 3.066e-4, partial(_crack, LogNormal, (149.3, 22.2), (600, 60)), _CRACK
    ),
    "convex": Entry(
        "convex limit state (Papaioannou)",
        4.207e-3,
        partial(_in_two_normals, "2.5 + 0.1*(u1 - u2)^2 - (u1 + u2)/sqrt(2)"),
    ),
    "four-branch": Entry(
        "series system of four modes (Papaioannou)",
        2.223e-3,
        partial(_in_two_normals, f"min({', '.join(FOUR_BRANCHES)})"),
    ),
    "linear-100": Entry("linear in 100 variables (Papaioannou)", 2.326e-4, partial(linear_in, 100)),
}


def load(name_or_path: str | os.PathLike[str]) -> Problem:
    """A built-in problem by name, or the problem in a TOML file."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"Give a built-in problem's name or a problem file's path, not {brief(name_or_path)}.")
    source = os.fspath(name_or_path)
    as_path("The problem's name", source)
    if isinstance(name_or_path, str) and source in CATALOGUE:
        entry = CATALOGUE[source]
        problem = Problem(
            **entry.arguments(), name=source, about=f"A built-in problem: {entry.about}. {entry.structure}".strip()
        )
    elif os.path.exists(source) or Path(source).suffix or os.sep in source:
        from pfail.files.problem_file import read_problem

        problem = read_problem(Path(source))
    else:
        raise InputError(f"{brief(source)} is neither a file nor a built-in problem. {suggest(source, CATALOGUE)}")
    problem.source = source
    return problem
