"""How far the tail of a normal posterior is believed.

A fit's errors hang together, so a chance of 1 in 1,000 at ordinary points is one unlikely way for the whole fit to be
wrong. Taken at its word, it outweighs a small Pf, and draws every call to where none fails and none teaches.
"""

import numpy as np

from pfail.common.types import Array

OF_A_RESPONSE, OF_LABELS = 2.5, 1.5
"""Standard deviations on the safe side. Labels alone leave a fit with a far heavier tail than values do."""
_STEEPER = 3.0


def thinned(scores: Array, knee: Array | float) -> Array:
    """Past the `knee`, a score falls four times as fast."""
    return scores + _STEEPER * np.minimum(scores + knee, 0)
