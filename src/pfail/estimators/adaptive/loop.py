"""The one loop that calls the solver and refits: for a run, a coarse model's exploration and a design's search."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

Answers = TypeVar("Answers", covariant=True)


class Learning(Protocol[Answers]):
    def plan(self, width: int | None = None) -> object:
        """Fit the emulator to all calls so far, and choose the next, in rounds of `width`."""

    @property
    def wants_calls(self) -> bool:
        """Whether those are worth making."""

    def make_calls(self) -> None:
        """As many of them as the budget allows."""

    def answers(self) -> Answers: ...


def in_batches(learning: Learning[Answers], width: int | None = None) -> Iterator[Answers]:
    """It yields the answers after each batch of calls, for the caller to stop on."""
    learning.plan(width)
    while learning.wants_calls:
        learning.make_calls()
        learning.plan(width)
        yield learning.answers()
