"""One check's Pf at every place, on the emulator.

Every place gets a first-order β on a rough fit. Those that matter are then fitted with care and sampled, and what that
changes for them is carried over to the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincinv, ndtr, ndtri

from pfail.common.types import Array, Arrays
from pfail.core.maps import HIGHEST_BETA
from pfail.models.field.by_place import ByPlace
from pfail.models.field.whole import CarefulFit, WholeField
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import Blend, Density, Mixture


@dataclass(frozen=True)
class PlaceSettings:
    """None of these changes a run's Pf."""

    most_directions: int = 128  # in which slopes are taken
    step: float = 0.5  # for a slope, in standard space: long enough to bridge a kink
    window: float = 2.5  # over the lowest first-order β, within which places are sampled
    sampled: tuple[int, int] = (400, 600)  # the worst places, and a spread of the others in that window
    mattering: float = 0.01  # of the largest Pf
    block: int = 2048  # samples
    most_blocks: int = 16
    work: int = 40_000_000  # samples, times the places and their cost: a second or two
    wanted_hits: float = 150.0  # effective ones at a typical place that matters, which give its Pf to 8%
    shifts: tuple[float, ...] = (0.0, -1.3, 1.3)  # of a whole demand, in its errors, which partly cancel
    fewest_hits: float = 6.0
    compared_directions: int = 8  # in which the design points of places are compared
    neighbours: int = 4
    least_reach: float = 0.1  # in β, on each side of a place that was not sampled
    numbers_at_once: int = 1_000_000


SETTINGS = PlaceSettings()


class Inputs(NamedTuple):
    """Their distribution given any evidence. It is about normal, and narrower along a few `axes`."""

    centre: Array
    axes: Array
    stretches: Array
    likelihood: Callable[[Array], Array]
    """Of the evidence at some points, over its mean."""

    def scaled(self, z: Array, power: float = 1.0) -> Array:
        return z + (z @ self.axes * (self.stretches**power - 1)) @ self.axes.T


class PlacePf:
    def __init__(self, state: LimitState, mode: int, demand: ByPlace, field: WholeField, inputs: Inputs) -> None:
        self._state, self._mode, self._demand, self._field, self._inputs = state, mode, demand, field, inputs

    def estimate(
        self,
        pf: float | None,
        near: Array,
        failures: Density,
        each_time: Array,
        at_calls: Arrays,
        rng: np.random.Generator,
    ) -> Array:
        """A row for β, and then one for each end of its interval.

        `pf` is the whole check's, if that is known.
        `failures` draws the structure's, and at `near` this mode is near failure. `each_time` has its likeliest
        failures at different times, if there are any.
        """
        first_order, dim = self._planes(near), self._state.dim
        size = max(SETTINGS.numbers_at_once // (2 * min(dim, SETTINGS.most_directions) * self._demand.cost), 1)
        projection = np.linalg.qr(rng.standard_normal((dim, min(dim, SETTINGS.compared_directions))))[0]
        each = map(first_order, _in_blocks(np.arange(self._demand.length), size))
        rough, *traits = np.vstack([np.column_stack([beta, u @ projection]) for beta, u in each]).T
        if pf:  # a plane across a kink can put a place far too near, and so push the others out of the window
            rough = np.maximum(rough, -ndtri(pf))
        ranked = _worth_sampling(rough)
        places = np.sort(ranked)
        fit = self._field.carefully(self._demand.wanted(places), ranked[:: len(ranked) // 5 + 1])
        centres = np.vstack([first_order(own)[1] for own in _in_blocks(places, size)])
        density = Blend((1.0, failures), (2.0, self._mixture(centres, rough[places], each_time, rng)))
        sampled, hits = self._sampled(fit, places, density, self._errors(fit, places, at_calls), rng)
        return _spread(rough, np.transpose([rough, *traits]), places, sampled, hits)

    def _planes(self, near: Array) -> Callable[[Array], tuple[Array, Array]]:
        """From some places to their β and design points. Planes are taken on both sides, as for an absolute value."""
        state, inputs = self._state.smoothed, self._inputs
        base = inputs.scaled(near - inputs.centre, -1.0)
        directions = _directions(base, state.solver_dim)
        bases, steps = (
            np.outer([1, -1], directions @ base),
            SETTINGS.step * np.eye(len(directions) + 1, len(directions), -1),
        )
        u = inputs.centre + inputs.scaled((bases[:, None] + steps).reshape(-1, len(directions)) @ directions)
        predict = self._field.roughly(self._field.input_transforms.points(u))
        variables, r = state.variables(u), state.capacity(u)[:, self._mode, None]

        def first_order(places: Array) -> tuple[Array, Array]:
            margins = np.clip(np.nan_to_num(state.margin(r, self._demand(predict, variables, places))), -1e100, 1e100)
            margins = margins.reshape(2, len(steps), len(places))
            slopes = (margins[:, 1:] - margins[:, :1]) / SETTINGS.step
            sizes = np.sqrt(np.einsum("bkp,bkp->bp", slopes, slopes)) + 1e-150
            betas = (margins[:, 0] - np.einsum("bk,bkp->bp", bases, slopes)) / sizes
            side, every = betas.argmin(axis=0), np.arange(len(places))
            beta = np.clip(betas[side, every], -HIGHEST_BETA, 2 * HIGHEST_BETA)
            z = -slopes[side, :, every] * (np.clip(beta, 0, HIGHEST_BETA) / sizes[side, every])[:, None]
            return beta, inputs.centre + inputs.scaled(z @ directions)

        return first_order

    def _mixture(self, centres: Array, beta: Array, each_time: Array, rng: np.random.Generator) -> Mixture:
        """A plane sees one time alone, so each place's point is paired with the loads of others."""
        shares = np.minimum(ndtr(-beta) / ndtr(-beta.min()) / SETTINGS.mattering, 1) ** 0.5
        if len(each_time):
            copies, own = max(sum(SETTINGS.sampled) // len(centres), 1), self._state.solver_dim
            others = each_time[rng.integers(len(each_time), size=copies * len(centres)), own:]
            centres, shares = np.hstack([centres[:, :own].repeat(copies, axis=0), others]), shares.repeat(copies)
        centres, rows = np.unique(centres.round(1), axis=0, return_inverse=True)
        mixture, inputs = Mixture.at(centres, np.bincount(rows.ravel(), shares) ** 0.5), self._inputs
        if not inputs.stretches.size:
            return mixture
        each = len(centres), 1
        return replace(mixture, axes=np.tile(inputs.axes, (*each, 1)), stretches=np.tile(inputs.stretches, each))

    def _errors(self, fit: CarefulFit, places: Array, at_calls: Arrays) -> Array:
        """Of each place's demand: its misses, in root mean square, at the half of the calls in which it was highest."""
        true, predicted = (self._demand(each, at_calls, places) for each in (self._field.table.at, fit.left_out))
        is_high = true >= np.median(true, axis=0)
        return np.sqrt(
            (np.nan_to_num(predicted - true) ** 2 * is_high).sum(axis=0) / np.maximum(is_high.sum(axis=0), 1)
        )

    def _sampled(
        self, fit: CarefulFit, places: Array, density: Density, errors: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Pf with the demand as it is, lowered and raised by its error; and the effective number of failures."""
        state, cost = self._state, len(places) * self._demand.cost
        sums, squares, count = np.zeros((3, len(places))), np.zeros(len(places)), 0
        for _ in range(int(np.clip(SETTINGS.work // (cost * SETTINGS.block), 2, SETTINGS.most_blocks))):
            u, count = density.sample(SETTINGS.block, rng), count + SETTINGS.block
            weights = np.exp(density.log_weights(u)) * self._inputs.likelihood(u)
            for rows in _in_blocks(np.arange(len(u)), max(SETTINGS.numbers_at_once // cost, 1)):
                predict = fit.at(self._field.input_transforms.points(u[rows]))
                s, r = self._demand(predict, state.variables(u[rows]), places), state.capacity(u[rows])
                fails = [state.margin(r[:, self._mode, None], s + shift * errors) <= 0 for shift in SETTINGS.shifts]
                sums += weights[rows] @ np.array(fails)
                squares += weights[rows] ** 2 @ fails[0]
            hits = sums[0] ** 2 / (squares + 1e-300)
            if np.median(hits[sums[0] >= SETTINGS.mattering * sums[0].max()]) >= SETTINGS.wanted_hits:
                break
        return sums / count, hits


def _in_blocks(places: Array, size: int) -> list[Array]:
    return np.array_split(places, -(-len(places) // size))


def _directions(base: Array, solver_dim: int) -> Array:
    """Orthonormal, and with `base` in their span."""
    if len(base) <= SETTINGS.most_directions:
        return np.eye(len(base))
    columns = np.argsort(-np.abs(base) - 3 * (np.arange(len(base)) < solver_dim))[: SETTINGS.most_directions - 1]
    rest = base.copy()
    rest[columns] = 0
    return np.vstack([np.eye(len(base))[columns], rest / (np.linalg.norm(rest) + 1e-300)])


def _worth_sampling(beta: Array) -> Array:
    """Worst first."""
    (worst, spread), ranked = SETTINGS.sampled, np.argsort(beta, kind="stable")
    ranked = ranked[: np.count_nonzero(beta <= max(beta.min(), 0) + SETTINGS.window)]
    if len(ranked) <= worst + spread:
        return ranked
    return ranked[np.r_[np.arange(worst), np.linspace(worst, len(ranked) - 1, spread).astype(int)]]


def _spread(rough: Array, traits: Array, places: Array, pf: Array, hits: Array) -> Array:
    """β and its ends at all places. Each moves from its first-order β as the sampled ones of like `traits` did."""
    is_seen = hits >= SETTINGS.fewest_hits
    found = np.array([rough, np.minimum(rough - 1, _beta(10 * pf.max())), np.full(len(rough), np.inf)])
    if not is_seen.any():
        return found
    seen, hits, (middle, *shifted) = places[is_seen], hits[is_seen], np.maximum(pf[:, is_seen], 1e-300)
    of_the_samples = np.log(gammaincinv([hits + 1, hits], [[0.975], [0.025]]) / hits)
    of_the_fit = np.log([np.max(shifted, axis=0), np.min(shifted, axis=0)] / middle)
    own = _beta(np.vstack([middle, middle * np.exp([[1], [-1]] * np.hypot(of_the_samples, of_the_fit))]))
    shifts, tree, count = own[0] - rough[seen], KDTree(traits[seen]), min(SETTINGS.neighbours + 1, len(seen))
    is_past = rough > rough[seen].max()
    found[0, is_past] += np.median(shifts[rough[seen] >= np.quantile(rough[seen], 0.9)])
    found[0, ~is_past] += shifts[tree.query(traits[~is_past], range(1, count + 1))[1]].mean(axis=1)
    misses = shifts - shifts[tree.query(traits[seen], range(min(2, count), count + 1))[1]].mean(axis=1)
    reach = np.quantile(np.abs(misses), 0.95), np.median(np.abs(of_the_fit)) / max(own[0].min(), 1)
    found[1:] = found[0] + np.array([[-1], [1]]) * max(float(np.hypot(*reach)), SETTINGS.least_reach)
    # Past the samples, a place is only known to be no likelier than the rarest that they show.
    found[1, is_past] = np.minimum(found[1, is_past], own[1].max())
    found[2, is_past] = np.inf
    found[1, places] = np.minimum(found[1, places], _beta(3 * pf.max(axis=0)))
    found[:, seen] = own
    return found


def _beta(pf: Array) -> Array:
    return -ndtri(np.clip(pf, 1e-300, 1 - 1e-12))
