"""The probability of failure along parallel lines in standard space. All lines advance together."""

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array
from pfail.problem.limit_state import LimitState

TRUST, CHECK, SCAN = range(3)
"""Take a line's first crossing for its only one; check far beyond it as well; or scan all of it."""
_CLOSE = 0.08  # a secant step this short has an error of about its square
_FINE = 0.0005
_GRID = 0.5
_REGION = 3  # failed calls in a row


class Lines:
    """The lines `feet + c · alpha`, each from c = `first` on. `beta` and `slope` say where a crossing is expected."""

    def __init__(self, state: LimitState, feet: Array, alpha: Array, first: Array, beta: float, slope: float) -> None:
        self._state = state
        self._feet = feet
        self._alpha = alpha
        self._first = first
        self._beta = beta
        self._slope = slope

    def probabilities(self, care: int) -> tuple[Array, int]:
        """For each line, its probability under each column of `LimitState.causes`; and how many turn back."""
        shares, tangled = np.zeros((len(self._feet), 2 + self._state.modes)), np.arange(len(self._feet))
        if care < SCAN and self._slope > 0:
            roots, simple, causes = self._by_secants(care)
            shares[simple] = ndtr(-np.maximum(roots, self._first))[simple, None] * causes[simple]
            tangled = np.flatnonzero(~simple)
        scanned, turning = self._by_scanning(tangled) if tangled.size else (0, 0)
        return shares + scanned, turning

    def _at(self, lines: Array, c: Array, trial: bool = False) -> tuple[Array, Array]:
        margins = self._state.margins(self._feet[lines] + c[:, None] * self._alpha, trial)
        return self._state.level(margins), margins

    def _by_secants(self, care: int) -> tuple[Array, Array, Array]:
        """Roots, which lines fell steadily to theirs and still fail far beyond it, and each one's shares by cause."""
        count = len(self._feet)
        active, roots, simple = np.arange(count), np.zeros(count), np.zeros(count, dtype=bool)
        c, slope = np.full(count, self._beta), np.full(count, self._slope)
        g, at_root = self._at(active, c, trial=True)
        at_root, last = at_root.copy(), c.copy()
        with np.errstate(all="ignore"):
            for _ in range(7):
                going = np.isfinite(g) & (slope > self._slope / 5) & (slope < 5 * self._slope)
                active, c, g, slope = active[going], c[going], g[going], slope[going]
                step = np.clip(g / slope, -2.5, 2.5)
                ahead = c + np.where(np.abs(step) < 0.02, np.copysign(0.02, step), step)
                g_ahead, at_root[active] = self._at(active, ahead, trial=True)
                last[active] = ahead
                slope = (g - g_ahead) / (ahead - c)
                roots[active] = ahead + g_ahead / slope
                done = (np.abs(g_ahead / slope) < _CLOSE) & (slope > self._slope / 5) & np.isfinite(slope)
                simple[active[done]] = True
                active, c, g, slope = active[~done], ahead[~done], g_ahead[~done], slope[~done]
                if not active.size:
                    break
        found, causes = np.flatnonzero(simple), np.zeros((count, 2 + self._state.modes))
        if care == TRUST:
            causes[:, [0, 2]] = 1
            return roots, simple, causes
        far = np.sqrt(np.maximum(roots[found], 0) ** 2 + 9)
        g_far, margins = self._at(found, far, trial=True)
        causes[found] = self._state.causes(margins)
        if self._state.modes > 1:
            start = np.maximum(roots, self._first)[found]
            causes[found, 2:] = _failing_shares(start, last[found], at_root[found], far, margins)
        simple[found] = (g_far <= 0) & (g_far > -np.inf)
        return roots, simple, causes

    def _by_scanning(self, lines: Array) -> tuple[Array, int]:
        """A grid, halved about every change of sign and every dip towards zero that might hide two."""
        reach = np.sqrt(max(self._beta, 0) ** 2 + 14)
        grid = np.linspace(-reach, reach, int(2 * reach / _GRID) + 1)
        line, c = np.repeat(lines, len(grid)), np.tile(grid, len(lines))
        if self._state.counts_failed_calls:  # each line's grid is shifted, so that scattered failed calls count fairly
            c = c + _GRID * (1e3 * self._feet[line].sum(axis=1) % 1 - 0.5)
        wanted = c >= np.minimum(self._first[line], reach) - 2 * _GRID
        line, c = line[wanted], c[wanted]
        g, margins = self._at(line, c)
        while True:
            joined, fails = line[1:] == line[:-1], g <= 0
            changes = (fails[1:] != fails[:-1]) | (np.isinf(g[1:]) != np.isinf(g[:-1]))
            # Closing in on a call that failed by itself would shrink the stretch that it stands for to nothing.
            scattered = _scattered(line, np.isnan(margins[:, 0]))
            changes &= ~(scattered[1:] | scattered[:-1])
            size = np.minimum(np.abs(g), 1e300)
            dips = np.zeros(len(g), dtype=bool)
            dips[1:-1] = (
                joined[1:]
                & joined[:-1]
                & (size[1:-1] < size[2:])
                & (size[1:-1] < size[:-2])
                & ~changes[1:]
                & ~changes[:-1]
                & ~(scattered[2:] | scattered[:-2])
            )
            split = np.flatnonzero(joined & (changes | dips[1:] | dips[:-1]) & (np.diff(c) > _FINE))
            if not split.size:
                crossings = np.bincount(line[1:], joined & changes) + 2 * np.bincount(line[1:], dips[1:])
                return self._integrate(line, c, g, self._state.causes(margins)), int((crossings > 1).sum())
            middle = (c[split] + c[split + 1]) / 2
            new_g, new_margins = self._at(line[split], middle)
            line, c, g = (np.insert(old, split + 1, new) for old, new in ((line, line[split]), (c, middle), (g, new_g)))
            margins = np.insert(margins, split + 1, new_margins, axis=0)

    def _integrate(self, line: Array, c: Array, g: Array, causes: Array) -> Array:
        """Each point stands for the stretch to its neighbours' midpoints, or to the crossing where there is one."""
        with np.errstate(all="ignore"):
            share = g[:-1] / (g[:-1] - g[1:])
        edges = c[:-1] + np.diff(c) * np.where(
            ((g[1:] <= 0) != (g[:-1] <= 0)) & np.isfinite(g[1:] + g[:-1]), share, 0.5
        )
        joined = line[1:] == line[:-1]
        low = np.maximum(np.r_[-np.inf, np.where(joined, edges, -np.inf)], self._first[line])
        high = np.maximum(np.r_[np.where(joined, edges, np.inf), np.inf], low)
        mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return np.column_stack([np.bincount(line, mass * column, len(self._feet)) for column in causes.T])


def _failing_shares(start: Array, near: Array, near_margins: Array, far: Array, far_margins: Array) -> Array:
    """Of each line's probability past `start`, the part in which each mode fails, with its margin taken as straight."""
    with np.errstate(all="ignore"):
        fall = near_margins - far_margins
        own = near[:, None] + (far - near)[:, None] * near_margins / fall
        beyond = np.minimum(ndtr(-own) / ndtr(-start)[:, None], 1)
    is_known = np.isfinite(beyond) & np.isfinite(fall) & (fall != 0)
    return np.where(is_known, np.where(fall > 0, beyond, 1 - beyond), far_margins <= 0)


def _scattered(line: Array, failed_points: Array) -> Array:
    """Which failed calls are not part of a region in which the solver fails: a long run, or one to a line's end."""
    if not failed_points.any():
        return failed_points
    is_first = np.r_[True, line[1:] != line[:-1]]
    run = np.cumsum(is_first | np.r_[True, failed_points[1:] != failed_points[:-1]])
    at_an_end = np.bincount(run, is_first | np.r_[is_first[1:], True]) > 0
    return failed_points & (np.bincount(run) < _REGION)[run] & ~at_an_end[run]
