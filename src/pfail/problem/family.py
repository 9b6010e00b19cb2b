"""Problems that differ only in some constants or parameters, and that share one model, and so its calls."""

import copy
import math
from collections.abc import Mapping

import numpy as np

from pfail.common.errors import InputError
from pfail.problem.problem import Problem
from pfail.problem.reduction import reduced
from pfail.variables.distribution import Distribution
from pfail.variables.families import LogNormal, Normal
from pfail.variables.space import Space, is_random

_SPREADS = 4  # standard deviations in a range
_SAMPLED_MEMBERS, _SAMPLES = 24, 40  # give a variable's range over the family well enough to scale it


class Family:
    """`ranges` are by a constant's name, or by "variable.parameter".

    In `whole`, all that varies is a random variable that spans its range. That problem names the model in the store,
    and scales the surrogate's inputs. Its probability means nothing.
    """

    def __init__(self, problem: Problem, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.problem = problem = reduced(problem)
        variables = dict(problem.variables)
        variables |= {name: spanning(*ends) for name, ends in ranges.items() if name in variables}
        if moved := self._moved(ranges):
            variables |= self._envelopes(moved, ranges)
        self.whole = problem.replace(variables=variables, correlation=None, rank_correlation=None, copulas=None)

    def opened(self, whole: Problem) -> "Family":
        """With `whole` as a session has opened it."""
        copied = copy.copy(self)
        copied.whole = whole
        return copied

    def member(self, values: Mapping[str, float]) -> Problem:
        return self._member(self.whole, self._variables(values))

    def _member(self, whole: Problem, variables: dict[str, Distribution | float]) -> Problem:
        """It keeps the whole's split of each check, so that one surrogate serves all members."""
        copied = copy.copy(whole)
        space = whole.space_of(variables, self.problem.dependence)
        coarse = whole.coarse and self._member(whole.coarse, variables)
        vars(copied).update(variables=variables, space=space, learnt_over=whole, coarse=coarse)
        return copied

    def _variables(self, values: Mapping[str, float]) -> dict[str, Distribution | float]:
        variables = dict(self.problem.variables)
        for path, value in values.items():
            name, _, parameter = path.partition(".")
            stated = variables[name]
            variables[name] = stated.replace(**{parameter: value}) if isinstance(stated, Distribution) else value
        return variables

    def _moved(self, ranges: Mapping[str, tuple[float, float]]) -> list[str]:
        """The random variables whose distributions differ between members."""
        changed = {path.partition(".")[0] for path in ranges}
        for name, distribution in self.problem.variables.items():
            if isinstance(distribution, Distribution) and changed.intersection(
                distribution.parents(self.problem.variables)
            ):
                changed.add(name)
        return [
            name for name, distribution in self.problem.variables.items() if name in changed and is_random(distribution)
        ]

    def _envelopes(self, names: list[str], ranges: Mapping[str, tuple[float, float]]) -> dict[str, Distribution]:
        rng, (low, high) = np.random.default_rng(0), np.array(list(ranges.values())).T
        shares = np.vstack([np.zeros(len(low)), np.ones(len(low)), rng.random((_SAMPLED_MEMBERS, len(low)))])
        samples = []
        for point in low + (high - low) * shares:
            values = dict(zip(ranges, point.tolist(), strict=True))
            try:
                space = Space(self._variables(values), names, ())
                samples.append(space.everything(rng.standard_normal((_SAMPLES, space.dim))))
            except InputError as error:
                at = ", ".join(f"{path} = {value:.4g}" for path, value in values.items())
                raise InputError(f"At {at}: {error} Narrow the bounds.") from None
        blocks = [name for name in names if getattr(self.problem.variables[name], "is_block", False)]
        if blocks:
            raise InputError(
                f"A design variable cannot change the field '{blocks[0]}'. Multiply the field by one instead."
            )
        ends = {name: np.quantile([sample[name] for sample in samples], [0.01, 0.99]) for name in names}
        sizes = {name: getattr(self.problem.variables[name], "size", None) for name in names}
        return {name: spanning(low, high, sizes[name]) for name, (low, high) in ends.items()}


def spanning(low: float, high: float, size: int | None = None) -> Distribution:
    """A distribution whose bulk lies between these ends."""
    if high <= low:
        gap = 0.01 * (abs(low) or 1.0)
        low, high = low - gap, high + gap
    if low > 0:
        return LogNormal(log_mean=math.log(low * high) / 2, log_std=math.log(high / low) / _SPREADS, size=size)
    return Normal(mean=(low + high) / 2, std=(high - low) / _SPREADS, size=size)
