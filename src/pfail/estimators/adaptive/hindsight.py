"""What the latest fit says of the calls so far, which tells the search how much is left to look for."""

from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.tuning import SearchTuning
from pfail.models.model import Model
from pfail.models.selection import FittedSmooth
from pfail.models.surrogate import Fitted

_MOST_FOR_IDLE = 8  # inputs; with more, every response gets as many exploration points as an idle input would bring
_IDLE_POINTS = 16  # the first design and the first exploration points, which lie in all directions
_IDLE_BELOW = 2e-3  # of the strongest input's effect: what a fit leaves of none


class Hindsight(NamedTuple):
    """Its arrays have the earlier calls first."""

    has_pieces: bool
    has_idle_inputs: bool
    lone: Array
    """The calls on a piece that few calls have met."""
    explained: Array
    """Those that the other calls predict well: on their own piece, all over a field, or from a coarse model."""
    stray: Array
    """Those that lie far nearer to failure than a smooth fit of the others allows, as one past a jump does."""
    leans_on_a_coarse_model: bool = False
    has_a_field: bool = False
    """It shows a mode that does not govern yet, which a peak hides."""


def _has_idle_inputs(model: Model, u: Array, dim: int) -> bool:
    """Whether one of the solver's `dim` inputs changes no prediction at the first of the points `u`."""
    u, steps = u[:_IDLE_POINTS], np.eye(dim + 1, u.shape[1], -1)
    means = model.mean((steps[:, None] + u).reshape(-1, u.shape[1])).reshape(dim + 1, len(u), -1)
    changes = np.abs(means[1:] - means[0]).mean(axis=1)
    return bool((changes < _IDLE_BELOW * changes.max(axis=0)).all(axis=1).any())


def _stray_responses(fitted: Fitted | None, tuning: SearchTuning) -> Array:
    if not isinstance(fitted, FittedSmooth):
        return np.zeros(0)
    least_miss = max(tuning.stray_miss, tuning.stray_ratio * np.median(np.abs(fitted.misses)))
    is_safest = fitted.s <= np.quantile(fitted.s, 0.25)  # there a response often levels off, which harms nothing
    return fitted.s[(fitted.misses > least_miss) & ~is_safest]


def hindsight_of(
    model: Model, u: Array, responses: Array, dim: int, is_shortened: bool, tuning: SearchTuning
) -> Hindsight:
    """Of the calls at `u`. The solver has `dim` inputs. A run `is_shortened` by calls to one side of its constants."""
    lone, explained = np.zeros(len(u), dtype=bool), np.ones(len(u), dtype=bool)
    stray = lone.copy()
    by_mode = (model.field.explained if model.field else {}) | {k: link.explained for k, link in model.links.items()}
    for mode, (s, each) in enumerate(zip(responses.T, model.predictors, strict=True)):
        lone |= np.isin(s, each.pieces.lone if each.pieces else [])
        stray |= np.isin(s, _stray_responses(each.fitted, tuning))
        explained &= np.isin(s, each.pieces.explained if each.pieces else by_mode.get(mode, []))
    has_pieces = any(each.pieces for each in model.predictors)
    has_idle_inputs = dim > 1 and (dim <= _MOST_FOR_IDLE or is_shortened) and _has_idle_inputs(model, u, dim)
    return Hindsight(has_pieces, has_idle_inputs, lone, explained, stray, model.coarse is not None, bool(model.field))
