"""A nonlinear structure, which its solver takes one point at a time."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from structures.structure import Structure

import pfail as pf

REFERENCES = Path(__file__).parent / "references.json"


class NotConverged(Exception):
    """It counts as a collapse."""


@dataclass(frozen=True)
class Model(Structure):
    ratio: Callable[..., float] | None = None
    """For the reference: a number that passes 1 where the model fails, and does not jump there."""

    @property
    def reference(self) -> float:
        return json.loads(REFERENCES.read_text())[self.name]["pf"]

    def with_field(self) -> pf.Problem:
        if self.deck:
            return pf.Problem(self.variables, name=self.name, on_failure="fail", **self.deck())
        response = self._wrapped(lambda field: {"field": field})
        check = f"{self.demand} <= {self.limit}"
        return pf.Problem(self.variables, response, checks=check, name=self.name, on_failure="fail")

    def with_peak(self) -> pf.Problem:
        response = self._wrapped(lambda field: self.usage(field).max())
        return pf.Problem(self.variables, response, self.limit, name=self.name, on_failure="fail")

    def peaks(self, u: np.ndarray) -> np.ndarray:
        """The largest demand over the limit at each point of standard space, which is infinite at a collapse."""
        problem, peaks, limit = self.with_peak(), np.full(len(u), np.inf), float(self.limit)
        inputs = problem.response_values(u)
        for row in range(len(u)):
            point = {name: x[row].tolist() for name, x in inputs.items()}
            try:
                peaks[row] = self.ratio(**point) if self.ratio else self.usage(self.solve(**point)).max() / limit
            except NotConverged:
                continue
        return peaks


MODELS: dict[str, Model] = {}


def model(name: str, limit: str, variables: dict[str, Any], **more: Any) -> Callable[[Any], Any]:
    def register(solve: Any) -> Any:
        MODELS[name] = Model(name, variables, solve, limit, **more)
        return solve

    return register
