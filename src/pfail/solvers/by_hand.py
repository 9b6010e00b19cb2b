"""A solver that pfail cannot start: a queue, another machine's licence, or a physical test."""

import copy
from collections.abc import Sequence
from typing import Self

from pfail.common.errors import InputError, texts
from pfail.common.types import Inputs
from pfail.identity.objects import fingerprint
from pfail.problem.analysis import Outline
from pfail.problem.solver import Solution, Solver


class ByHand(Solver):
    """It only names its `inputs`, and its `outputs` if there are several. Its calls are made by `ask` and `tell`.

    The problem's name and version stand for the model, of which pfail can see nothing else.
    """

    in_process = False
    is_known_by_name = True

    def __init__(self, inputs: Sequence[str], outputs: Sequence[str] = ()) -> None:
        self.inputs, self.outputs = texts("inputs", inputs), texts("outputs", outputs)
        if not self.inputs:
            raise InputError('inputs lists the variables that the solver needs, as ["E", "P"].')

    def returning(self, outputs: Sequence[str]) -> Self:
        copied = copy.copy(self)
        copied.outputs = tuple(outputs)
        return copied

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied.gives_all = True
        return copied

    def known_outputs(self) -> tuple[str, ...] | None:
        return self.outputs or None

    def fingerprint(self) -> str:
        return fingerprint("by hand", self.outputs, *(["all"] if self.gives_all else []))

    def outline(self) -> Outline:
        return Outline("Answers that were entered by hand. pfail has not seen the model behind them")

    def solve(self, inputs: Inputs) -> Solution:
        raise InputError("The problem has no solver. Get its points with pfail ask, and answer them with pfail tell.")
