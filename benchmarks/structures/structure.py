"""One structure as two problems: with its whole field, and with only the peak."""

import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pfail as pf

REFERENCES = Path(__file__).parent / "references.json"


@dataclass(frozen=True)
class Structure:
    """It fails when the largest value of `usage` reaches `limit`. `check` says the same of the output `field`."""

    name: str
    variables: dict[str, Any]
    solve: Callable[..., Any]
    limit: str
    demand: str = "max(abs(field))"
    usage: Callable[[Any], Any] = np.abs
    is_unseen: bool = False
    """Whether it was kept out of all tuning."""
    deck: Callable[[], dict[str, Any]] | None = None
    """The arguments of a problem that CalculiX solves. `solve` is then an exact twin, for the reference."""

    @property
    def reference(self) -> float:
        return json.loads(REFERENCES.read_text())[self.name]["pf"]

    def with_field(self) -> pf.Problem:
        if self.deck:
            return pf.Problem(self.variables, name=self.name, **self.deck())
        response = self._like_solve(lambda field: {"field": field})
        return pf.Problem(self.variables, response, checks=f"{self.demand} <= {self.limit}", name=self.name)

    def with_peak(self) -> pf.Problem:
        response = self._like_solve(lambda field: self.usage(field).max(axis=1))
        return pf.Problem(self.variables, response, self.limit, name=self.name)

    def _like_solve(self, then: Callable[[Any], Any]) -> Any:
        return pf.vectorized(self._wrapped(then))

    def _wrapped(self, then: Callable[[Any], Any]) -> Any:
        @functools.wraps(self.solve)
        def response(**x: Any) -> Any:
            return then(self.solve(**x))

        response.__signature__ = inspect.signature(self.solve)
        return response


STRUCTURES: dict[str, Structure] = {}


def structure(name: str, limit: str, variables: dict[str, Any], **more: Any) -> Callable[[Any], Any]:
    def register(solve: Any) -> Any:
        STRUCTURES[name] = Structure(name, variables, solve, limit, **more)
        return solve

    return register


def lognormal(mean: float, cov: float, size: int | None = None) -> Any:
    return pf.LogNormal(mean=mean, cov=cov, size=size)


def gumbel(mean: float, std: float, size: int | None = None) -> Any:
    return pf.Gumbel(mean=mean, std=std, size=size)


def normal(mean: float, std: float, size: int | None = None) -> Any:
    return pf.Normal(mean=mean, std=std, size=size)


def columns(*values: Any) -> list[Any]:
    """Each of shape (n, 1), to meet an axis of places."""
    return [np.reshape(x, (-1, 1)) for x in values]
