"""Cheap first guesses at how the calls part into pieces."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array
from pfail.models.pieces.process import Process


@dataclass(frozen=True)
class GuessSettings:
    starts: int = 8  # of a fit of planes, which often sticks
    steps: int = 12  # of that fit
    ridge: float = 0.01  # lets a plane rest on fewer calls than variables
    offset: float = 3.0  # as a feature, so that the ridge leaves it almost free
    spare_calls: int = 3  # over the variables, for a piece to be cut by planes
    slope_step: float = 0.1  # of an input's spread
    slope_groups: tuple[int, ...] = (2, 3)  # further pieces come from cuts
    most_moves: int = 40  # of one call each across a jump, from a first guess


SETTINGS = GuessSettings()


def by_planes(x: Array, y: Array, count: int, rng: np.random.Generator) -> tuple[float, Array]:
    """The highest of `count` planes (Magnani and Boyd 2009): its log evidence, and the plane of each call."""
    size, dim = x.shape
    features = np.column_stack([x / np.sqrt(dim), np.full(size, SETTINGS.offset)])
    products = (features[:, :, None] * features[:, None]).reshape(size, -1)
    centres = x[rng.integers(size, size=(SETTINGS.starts, count))]
    heights = centres @ x.T - 0.5 * (centres**2).sum(axis=2, keepdims=True)
    for _ in range(SETTINGS.steps):
        member = (heights.argmax(axis=1)[:, None] == np.arange(count)[:, None]).astype(float)
        normal = (member @ products).reshape(-1, count, dim + 1, dim + 1) + SETTINGS.ridge * np.eye(dim + 1)
        slopes = np.linalg.solve(normal, (member @ (features * y[:, None]))[..., None])[..., 0]
        heights = slopes @ features.T
    misfit = ((heights.max(axis=1) - y) ** 2).sum(axis=1) + SETTINGS.ridge * (slopes**2).sum(axis=(1, 2))
    evidence = -0.5 * (size * np.log(misfit / size) + np.linalg.slogdet(normal / SETTINGS.ridge)[1].sum(axis=1))
    best = int(evidence.argmax())
    return float(evidence[best]), heights[best].argmax(axis=0)


def by_slopes(smooth: Process, rng: np.random.Generator) -> list[Array]:
    """Partings into a few groups of calls at which a `smooth` fit has like slopes."""
    x = smooth.design.x
    steps = SETTINGS.slope_step * np.eye(x.shape[1])[:, None]
    up, down = (smooth.predict((x + sign * steps).reshape(-1, x.shape[1]))[0].reshape(-1, len(x)) for sign in (1, -1))
    slopes = (up - down).T / (np.linalg.norm(up - down, axis=0)[:, None] + 1e-300)
    partings = []
    for count in SETTINGS.slope_groups:
        centres = slopes[rng.integers(len(x), size=1)]
        for _ in range(count - 1):
            centres = np.vstack([centres, slopes[(slopes @ centres.T).max(axis=1).argmin()]])
        for _ in range(SETTINGS.steps):
            group = (slopes @ centres.T).argmax(axis=1)
            centres = (group == np.arange(count)[:, None]) @ slopes
            centres /= np.linalg.norm(centres, axis=1, keepdims=True) + 1e-300
        partings.append(group)
    return partings


def across_a_jump(x: Array, y: Array) -> list[Array]:
    """Parted at the widest gap between the values, and at that between their distances from a plane."""
    features = np.column_stack([x, np.ones(len(x))])
    return [_above_the_widest_gap(each) for each in (y, y - features @ np.linalg.lstsq(features, y, rcond=None)[0])]


def with_one_more(process: Process, turn: int, rng: np.random.Generator) -> Array:
    """A piece that holds a surprising call is cut in two: by planes, or on even turns across the way to that call."""
    x, piece, misfit = process.design.x, process.piece.copy(), process.surprise**2 + 1e-300
    call = rng.choice(len(x), p=misfit / misfit.sum())
    rows = np.flatnonzero(piece == piece[call])
    if turn % 2 and len(rows) > x.shape[1] + SETTINGS.spare_calls:
        cut = by_planes(x[rows], process.y[rows], 2, rng)[1] == 1
    else:
        centred = x - x[rows].mean(axis=0)
        cut = np.argsort(-centred[rows] @ centred[call])[: int((len(rows) / 2 + 1) ** rng.random())]
    piece[rows[cut]] = process.count
    return piece


def likeliest_step(precision: Array, y: Array, guesses: Iterable[Array]) -> tuple[float, Array]:
    """The calls whose common offset best explains `y` under one kernel, and what that adds to its log likelihood."""
    pull = precision @ y
    surprising = np.arange(len(y)) == (pull**2 / precision.diagonal()).argmax()
    found = (_improved(precision, pull, guess) for guess in (surprising, *guesses))
    explained, changed = max(found, key=lambda pair: pair[0])
    left = max(1 - explained / (y @ pull + 1e-300), 1e-12)
    # The offset is one more parameter, and is paid for with one call's share.
    return -0.5 * (len(y) - 1) * math.log(left), changed ^ (changed.mean() > 0.5)


def _improved(precision: Array, pull: Array, guess: Array) -> tuple[float, Array]:
    """Moves one call at a time to the other state, while the offset then explains more."""
    changed, explained = guess.astype(bool), 0.0
    for _ in range(SETTINGS.most_moves):
        signs, spread = np.where(changed, -1, 1), precision @ changed
        total, weight, count = pull @ changed, spread @ changed, np.count_nonzero(changed)
        explained = total**2 / weight if 0 < count < len(changed) else 0.0
        moved = (total + signs * pull) ** 2 / np.maximum(weight + 2 * signs * spread + precision.diagonal(), 1e-300)
        moved *= (count + signs) % len(changed) > 0  # each state keeps a call
        if moved.max() <= explained:
            break
        changed[moved.argmax()] ^= True
    return float(explained), changed


def _above_the_widest_gap(values: Array) -> Array:
    """A gap counts for more between two large groups, since the ends of any sample are sparse."""
    ordered, below = np.sort(values), np.arange(1, len(values))
    return (values > ordered[(np.diff(ordered) * np.minimum(below, below[::-1]) ** 0.5).argmax()]).astype(int)
