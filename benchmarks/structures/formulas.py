"""Structures that NumPy solves. Quantities are scaled to about 1 unless they carry units."""

import numpy as np

from pfail.experiments.catalogue import WARREN
from structures.structure import columns, gumbel, lognormal, normal, structure

SIGNED = {"demand": "max(field)", "usage": lambda field: field}
LOWEST = {"demand": "1 / min(field)", "usage": np.reciprocal}
STRENGTH = {"R": lognormal(1, 0.07)}


@structure("portal", "1.28", {"M": lognormal(135, 0.1, 5), "H": gumbel(50, 15), "V": normal(60, 12)}, **SIGNED)
def portal(M, H, V):
    """Four plastic mechanisms of a frame."""
    hinges = np.array([[0, 1, 2, 1, 0], [1, 1, 0, 1, 1], [1, 0, 2, 2, 1], [1, 2, 2, 0, 1]])
    return 5 * np.column_stack([V, H, H + V, V - H]) / (M @ hinges.T)


def _bar_forces_under_unit_loads():
    loads = np.zeros((6, 13, 2))
    loads[np.arange(6), 7 + np.arange(6), 1] = -1
    return WARREN.forces(np.ones(23), loads)


BAR_FORCES = _bar_forces_under_unit_loads()


@structure("bar-stresses", "1.93", {"A": lognormal(1, 0.07, 23), "P": gumbel(1, 0.2, 6)})
def bar_stresses(A, P):
    return P @ BAR_FORCES / (A * np.maximum(np.abs(BAR_FORCES.sum(axis=0)), 1.2))


@structure("bundle", "0.814", {"wire": lognormal(1, 0.2, 8), "load": gumbel(3, 0.3)}, **SIGNED)
def bundle(wire, load):
    """Brittle wires. It has no field."""
    return (load / (np.sort(wire, axis=1) * np.arange(8, 0, -1)).max(axis=1))[:, None]


ARCH = {"E": lognormal(1, 0.05), "A": lognormal(1, 0.05), "h": normal(1, 0.04), "P": gumbel(0.9, 0.16)}


@structure("snap-through", "1", ARCH, **SIGNED)
def snap_through(E, A, h, P):
    """A shallow two-bar arch. It has no field."""
    r = P / (2 * E * A * h**3)
    before = 1 - 2 / 3**0.5 * np.cos(np.arccos(-np.clip(r, -1, 1)) / 3)
    after = 1 + 2 / 3**0.5 * np.cosh(np.arccosh(np.maximum(r, 1)) / 3)
    return (h * np.where(r < 1, before, after))[:, None]


EDGES = {"Nx": gumbel(1, 0.2), "Ny": normal(0.6, 0.35), "Nxy": normal(0.1, 0.2), "t": lognormal(1, 0.05)}


@structure("hole", "6.49 * R", EDGES | STRENGTH)
def hole(Nx, Ny, Nxy, t):
    """Kirsch's hoop stress at 240 places round a hole."""
    (Nx, Ny, Nxy, t), angle = columns(Nx, Ny, Nxy, t), np.linspace(0, np.pi, 240, endpoint=False)
    return (Nx + Ny - 2 * (Nx - Ny) * np.cos(2 * angle) - 4 * Nxy * np.sin(2 * angle)) / t


@structure("three-spans", "2.29", {"q": gumbel(1, 0.3, 3), "W": lognormal(1, 0.08, 3), "sink": normal(0, 0.02, 2)})
def three_spans(q, W, sink):
    """Bending stress at 63 places of a continuous beam whose inner supports settle."""
    sides = -(q[:, :2] + q[:, 1:]) / 4 + sink @ np.array([[2, -1], [-1, 2]])
    supports = np.pad(sides @ np.linalg.inv([[4, 1], [1, 4]]), ((0, 0), (1, 1)))
    x = np.linspace(0, 1, 21)
    moments = q[..., None] * x * (1 - x) / 2 + supports[:, :3, None] * (1 - x) + supports[:, 1:, None] * x
    return (10 * moments / W[..., None] / (1 + 0.25 * (2 * x - 1) ** 4)).reshape(len(q), -1)


PANEL = {"Dx": lognormal(1, 0.15), "Dy": lognormal(1, 0.15), "Dxy": lognormal(1, 0.15), "a": normal(2.45, 0.12)}


@structure(
    "panel-modes", "0.484", PANEL | {"k": lognormal(1, 0.6), "Nx": gumbel(1, 0.12), "Ny": lognormal(0.2, 0.5)}, **LOWEST
)
def panel_modes(Dx, Dy, Dxy, a, k, Nx, Ny):
    """Buckling factors of an orthotropic plate on an elastic bed, for 1 to 13 half-waves."""
    Dx, Dy, Dxy, a, k, Nx, Ny = columns(Dx, Dy, Dxy, a, k, Nx, Ny)
    waves = (np.arange(1, 14) / a) ** 2
    return (Dx * waves**2 + 2 * Dxy * waves + Dy + k) / (Nx * waves + Ny)


@structure("gusts", "4.15", {"c": normal(0, 1, 16), "k": lognormal(1, 0.05), "wind": lognormal(1, 0.1)})
def gusts(c, k, wind):
    """The sway of a damped mast at 120 instants, under a mean wind and 8 harmonics."""
    (k, wind), rates, times = columns(k, wind), np.linspace(0.3, 1.7, 8), np.linspace(0, 12, 120)
    amplitudes = (c[:, :8] + 1j * c[:, 8:]) / (k - rates**2 + 0.4j * rates) / (1 + rates**2)
    return wind**2 * (1 / k + 0.2 * (amplitudes @ np.exp(1j * rates[:, None] * times)).real)


@structure("corroded-beam", "1.96", {"xi": normal(0, 1, 12), "q": gumbel(1, 0.12), "P": gumbel(0.3, 0.08)})
def corroded_beam(xi, q, P):
    """Stress at 60 places of a simple span whose section modulus is a random field."""
    (q, P), x, order = columns(q, P), np.linspace(0.02, 0.98, 60), np.arange(12)[:, None]
    modulus = np.exp(0.06 * xi @ (np.cos(np.pi * order * x) / (1 + (order / 6) ** 2)))
    return (4 * q * x * (1 - x) + 4 * P * np.minimum(0.7 * x, 0.3 * (1 - x))) / modulus


FLOOR = {"k": lognormal(1, 0.1), "m": lognormal(1, 0.08), "zeta": lognormal(0.06, 0.3), "rate": normal(1, 0.04)}


@structure("resonance", "5.48", FLOOR | {"F": lognormal(1, 0.2), "slab": lognormal(1, 0.1)})
def resonance(k, m, zeta, rate, F, slab):
    """The amplitudes of three modes of a floor that lie on both sides of a machine's speed."""
    k, m, zeta, rate, F, slab = columns(k, m, zeta, rate, F, slab)
    stiffness = k * np.array([0.5, 1.9, 2.4]) * slab ** np.array([0, 0.5, 1])
    ratio = rate * np.sqrt(m / stiffness)
    return F * np.array([0.8, 1, 1.2]) / stiffness / np.hypot(1 - ratio**2, 2 * zeta * ratio)


STOREYS = {"Vy": lognormal(1.75, 0.08, 6), "k": lognormal(1, 0.1, 6), "H": gumbel(1, 0.15), "shape": normal(1, 0.2)}


@structure("storeys", "3.72", STOREYS)
def storeys(Vy, k, H, shape):
    """The drifts of six storeys that yield, with 15% hardening."""
    (H, shape), level = columns(H, shape), np.arange(1, 7)
    shear = np.cumsum((level**shape)[:, ::-1], axis=1)[:, ::-1]
    usage = H * shear / shear[:, :1] / (np.cumsum(level[::-1])[::-1] / level.sum())
    return (np.minimum(usage, Vy) + np.maximum(usage - Vy, 0) / 0.15) / k


STOP = {"q": gumbel(1, 0.25), "P": gumbel(0.5, 0.2), "gap": normal(0.2, 0.04), "EI": lognormal(1, 0.1)}


@structure("stop", "1.23 * R", STOP | {"W": lognormal(1, 0.05)} | STRENGTH)
def stop(q, P, gap, EI, W):
    """Stress at 41 places of a tapered cantilever whose tip can touch a stop."""
    (q, P, gap, EI, W), x = columns(q, P, gap, EI, W), np.linspace(0, 1, 41)
    contact = 3 * np.maximum(q / 8 + P * 5 / 48 - gap * EI, 0)
    return (q * (1 - x) ** 2 / 2 + P * np.maximum(0.5 - x, 0) - contact * (1 - x)) / (W * (1 - 0.85 * x) ** 2)


PIPE = {"p": normal(1, 0.04), "t": lognormal(1, 0.03, 2), "heat": gumbel(0.3, 0.15), "sink": normal(0, 0.3)}


@structure("pipe", "1.24", PIPE | {"E": lognormal(1, 0.05)})
def pipe(p, t, heat, sink, E):
    """Stress along a pipe. Pressure governs at the means, and heat or settlement at its ends in the tail."""
    (p, heat, sink, E), x = columns(p, heat, sink, E), np.linspace(0, 1, 80)
    wall, bump = t[:, :1] * (1 - x) + t[:, 1:] * x, np.exp(-(((x - 0.5) / 0.2) ** 2))
    return p * (0.3 + 0.7 * bump) / wall + E * (0.75 * heat * np.exp(-x / 0.1) + sink * np.exp((x - 1) / 0.1))


BOLTS = {"V": gumbel(1, 0.2), "H": normal(0, 0.35), "arm": normal(0.3, 0.5), "fit": lognormal(1, 0.1, 6)}


@structure("bolts", "4.37 * R", BOLTS | STRENGTH, is_unseen=True)
def bolts(V, H, arm, fit):
    """The shear in six bolts of unequal stiffness under an eccentric load."""
    (V, H, arm), places = columns(V, H, arm), np.array([x + 1j * y for x in (-0.6, 0.6) for y in (-1, 0, 1)])
    share = fit / fit.sum(axis=1, keepdims=True)
    centre = (share * places).sum(axis=1, keepdims=True)
    twist = (V * (arm - centre.real) + H * centre.imag) / (share * np.abs(places - centre) ** 2).sum(1, keepdims=True)
    return 6 * share * np.abs(H + 1j * V + 1j * twist * (places - centre))


COLUMN = {"N": gumbel(0.35, 0.05), "top": normal(0.1, 0.12), "foot": normal(-0.05, 0.14), "bow": normal(0, 0.12)}


@structure("beam-column", "0.954 * R", COLUMN | {"EI": lognormal(1.5, 0.07)} | STRENGTH, is_unseen=True)
def beam_column(N, top, foot, bow, EI):
    """Second-order stress on both faces of a bowed column with end moments."""
    (N, top, foot, bow, EI), x = columns(N, top, foot, bow, EI), np.linspace(0, 1, 31)
    usage = np.clip(N / EI, 1e-6, 0.95)
    rate = np.pi * np.sqrt(usage)
    moment = (top * np.sin(rate * x) + foot * np.sin(rate * (1 - x))) / np.sin(rate)
    moment += N * bow * np.sin(np.pi * x) / (1 - usage)
    return np.hstack([N + moment, N - moment])


SOIL = {
    "c": lognormal(1, 0.15, 4),
    "weight": normal(1, 0.05),
    "surcharge": gumbel(0.1, 0.06),
    "quake": lognormal(0.04, 0.6),
}


@structure("slope", "2.04", SOIL, is_unseen=True, **LOWEST)
def slope(c, weight, surcharge, quake):
    """The factors of safety of 40 slip surfaces that reach ever deeper into four layers of clay."""
    (weight, surcharge, quake), depth = columns(weight, surcharge, quake), np.linspace(0.4, 4, 40)
    lengths = np.diff(np.arccos(1 - np.minimum(np.arange(5)[:, None] / depth, 1)) ** 2, axis=0) / (np.pi / 2) ** 2
    return (c * [1, 1.05, 1.1, 1.15]) @ lengths / (weight * (1 + quake * depth / 2) + surcharge / (0.4 + depth / 2))


LORRY = {
    "axle": gumbel(1, 0.2, 3),
    "gap": lognormal(0.22, 0.25, 2),
    "speed": normal(0.15, 0.03),
    "W": lognormal(1, 0.06),
}


@structure("lorry", "1.82", LORRY, is_unseen=True, **SIGNED)
def lorry(axle, gap, speed, W):
    """Midspan stress at 100 instants as three axles cross a bridge."""
    (speed, W), front = columns(speed, W), np.linspace(0.3, 1.5, 100)
    behind = np.pad(np.cumsum(gap, axis=1), ((0, 0), (1, 0)))
    influence = np.maximum(0.5 - np.abs(front - behind[..., None] - 0.5), 0)
    return (
        (axle[..., None] * influence).sum(axis=1)
        * (1 + 0.6 * speed * np.sin(1.2 * front / np.maximum(speed, 0.02)))
        / W
    )


PILES = {"k": lognormal(1, 0.2, 9), "N": normal(9, 0.7), "Mx": normal(0, 1.2), "My": gumbel(0.3, 0.8)}


@structure("piles", "2.31 * R", PILES | STRENGTH, is_unseen=True, **SIGNED)
def piles(k, N, Mx, My):
    """The forces in nine piles under a rigid cap."""
    shapes = np.array([[1, x, y] for x in (-1, 0, 1) for y in (-1, 0, 1)])
    moved = np.linalg.solve(np.einsum("pi,np,pj->nij", shapes, k, shapes), np.column_stack([N, Mx, My])[..., None])
    return k * (moved[..., 0] @ shapes.T)


BLAST = {"p": lognormal(1, 0.2), "length": lognormal(1.5, 0.25), "k": lognormal(1, 0.1, 2), "m": lognormal(1, 0.06)}


@structure("blast", "1.92", BLAST | {"higher": normal(0.4, 0.15)}, is_unseen=True)
def blast(p, length, k, m, higher):
    """A wall's deflection at 150 instants after a pulse that decays, in two modes."""
    (p, length, m, higher), t, total = columns(p, length, m, higher), np.linspace(0, 9, 150), 0
    for share, stiffness in ((1, k[:, :1]), (3 * higher, 7 * k[:, 1:])):
        rate = np.sqrt(stiffness / m)
        swing = np.exp(-0.03 * rate * t) * (np.sin(rate * t) / (rate * length) - np.cos(rate * t))
        total = total + share * p / stiffness * (np.exp(-t / length) + swing) / (1 + (rate * length) ** -2)
    return total
