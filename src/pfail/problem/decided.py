"""Whether a structure had already failed when its analysis stopped."""

from collections.abc import Callable, Mapping

import numpy as np

from pfail.common.types import Array, Inputs
from pfail.problem.checks import Mode
from pfail.problem.problem import Problem

_CAPACITIES, _WIDER = 64, 2.0  # samples, and their spread: the largest lies some 4.5 standard deviations out
_WILD = 1e3  # times a history's largest value


def has_already_failed(
    problem: Problem, point: Inputs, so_far: Mapping[str, Array], lengths: Mapping[str, int]
) -> bool:
    """Only a history decides, which is an output that falls short of its `lengths` in a finished call.

    A final state says nothing: a load that is taken off again may leave no residual. With time or evidence, more is
    asked of a call than whether it fails.
    """
    if not problem.checks or problem.times is not None or problem.evidence:
        return False
    known = {name: values[: np.isfinite(np.r_[values, np.nan]).argmin()] for name, values in so_far.items()}
    histories = {name: values for name, values in known.items() if 0 < len(values) < lengths.get(name, 0)}
    u = _WIDER * np.random.default_rng(0).standard_normal((_CAPACITIES, problem.space.dim))
    variables = problem.space.some(u, problem.checks.variables)
    variables |= {name: x for name, x in point.items() if name in variables}
    has_failed = np.zeros(len(problem.modes), dtype=bool)
    for k, mode in enumerate(problem.checks.modes):
        read = set(mode.demand.names) & set(problem.checks.fields)
        if read and read <= histories.keys():
            has_failed[k] = _fails_however_it_goes_on(
                mode, {name: histories[name] for name in read}, lengths, variables
            )
    return any(has_failed[cut].all() for cut in problem.cut_sets)


def _fails_however_it_goes_on(
    mode: Mode, histories: Mapping[str, Array], lengths: Mapping[str, int], variables: Inputs
) -> bool:
    """And at every likely capacity. The check must be on a peak, and hold on the unloaded structure."""

    def excess(whole: Mapping[str, Array]) -> Array:
        return mode.demand({**variables, **{name: x[None] for name, x in whole.items()}}) - mode.limit(variables)

    def continued(value: Callable[[Array], float]) -> Array:
        return excess({name: np.r_[x, np.full(lengths[name] - len(x), value(x))] for name, x in histories.items()})

    as_it_began, as_it_ended = continued(lambda x: x[0]), continued(lambda x: x[-1])
    is_on_a_peak = np.array_equal(as_it_began, as_it_ended) and mode.demand.indexed.isdisjoint(histories)
    holds_unloaded = np.median(excess({name: np.zeros(lengths[name]) for name in histories})) < 0
    wild = continued(lambda x: _WILD * np.abs(x).max()), continued(lambda x: -_WILD * np.abs(x).max())
    return bool(is_on_a_peak and holds_unloaded and (np.array([as_it_ended, *wild]) > 0).all())
