"""The effect of each value of a variable that only names a case, as a record's number does."""

from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array

FEWEST_LABELS = 17  # a kernel can bend to fewer; among more, one that stands out passes for noise
CASE_MARK = 2.015625
"""Of a case's own feature. With about 2, a record's effect is learnt best; and no scaled input has just this value."""
_STANDS_OUT = 4.0  # standard errors, which chance seldom gives among a thousand labels


@dataclass(frozen=True)
class LabelEffects:
    """What each label adds to a plane through the responses, over their spread. It is 0 unless that stands out."""

    labels: Array
    effects: Array
    slope: float
    """Of that plane, along the labels' own feature."""

    def of(self, values: Array) -> Array:
        rows = np.minimum(np.searchsorted(self.labels, values), len(self.labels) - 1)
        return np.where(self.labels[rows] == values, self.effects[rows], 0.0)


def label_effects(values: Array, column: int, features: Array, s: Array) -> LabelEffects:
    """`values` are each call's label, whose feature is that `column`."""
    labels, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    y = s / s.std()
    terms = np.column_stack([features, features**2])

    def means(x: Array) -> Array:
        return np.bincount(group, x) / counts

    # The other variables' slopes come from calls with the same label, so that no label's effect bends them.
    within = terms - np.column_stack([means(x)[group] for x in terms.T])
    slopes, _, rank, _ = np.linalg.lstsq(within, y - means(y)[group], rcond=1e-6)
    rest = y - terms @ slopes
    spare_calls = len(y) - len(labels) - rank
    if spare_calls < FEWEST_LABELS:
        return LabelEffects(labels, np.zeros(len(labels)), 1.0)
    noise = np.sqrt(((rest - means(rest)[group]) ** 2).sum() / spare_calls)
    position = means(features[:, column])
    slope = np.polyfit(position, means(rest), 1)[0]
    effects = means(rest) - slope * position
    effects -= np.median(effects)
    stands_out = np.abs(effects) > _STANDS_OUT * noise / np.sqrt(counts)
    return LabelEffects(labels, np.where(stands_out, effects, 0.0), float(slope))
