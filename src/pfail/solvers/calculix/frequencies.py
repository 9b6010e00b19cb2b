"""Keeps CalculiX from leaving out a mode.

A range on the card drops the modes outside it. And it finds the eigenvalues nearest to 0, so under a load far past
buckling it passes over the negative one.
"""

import math

from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card, Change
from pfail.solvers.calculix.steps import Step, procedure_card

_SPARE_MODES = 8
_NODES_PER_MODE = 3  # CalculiX fails if a small model is asked for too many


def completed(every: list[Card], step: Step, wants_all: bool, is_used_later: bool) -> list[Change]:
    """The change to its card. All modes over a lowest frequency are left as they are asked for."""
    card = procedure_card(step)
    assert card is not None
    fields = [field for field in next(card.rows(), []) if field]
    count, lowest = [*decks.numbers(fields[:2]), math.nan, math.nan][:2]
    if is_used_later or math.isnan(count) or (wants_all and lowest > 0):
        return []
    wanted = count
    if "PERTURBATION" in step[0].options:
        nodes = sum(1 for own in every if own.keyword == "NODE" for _ in own.rows())
        wanted = max(count, min(count + _SPARE_MODES, nodes // _NODES_PER_MODE))
    return [(card.head_end, card.end, b"\n%d\n" % wanted)] if wanted > count or fields[1:] else []
