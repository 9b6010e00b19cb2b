"""What names a run: all that decides its sequence of points, besides the seed."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.core.estimator import Estimator
from pfail.identity.dependencies import FILE, Footprint, current, split
from pfail.identity.objects import fingerprint
from pfail.identity.watch import watched
from pfail.problem.functions import is_formula
from pfail.problem.keys import problem_key
from pfail.problem.problem import Problem

_PROBES, _PROBED_NUMBERS = 200, 100_000
_WIDEST_PROBE = 2.5  # times the variables' own spread, so that a change in a far tail shows too


def run_identity(problems: Sequence[Problem], model: str, method: Estimator, learn_from: object) -> str:
    stated = [_with_behaviour(problem, problem_key(problem, model)) for problem in problems]
    return fingerprint(stated, method.name, method.settings(), learn_from and _source(str(learn_from)))


def _source(learn_from: str) -> str:
    return learn_from if learn_from == "store" else current(f"{FILE}:{os.path.abspath(learn_from)}")


def _with_behaviour(problem: Problem, stated: str) -> str:
    """A capacity or a margin in Python can read anything. Being cheap, it is known by what it does as well."""
    if is_formula(problem.capacity) and problem.python_code()[2] is None:
        return stated
    with watched() as footprint, np.errstate(all="ignore"):
        solution = problem.capacity.solve(problem.capacity_values(_probes(problem)))
        values = r = np.ravel(solution.values)
        with contextlib.suppress(InputError):  # it need not take such responses
            values = np.r_[r, problem.margin(r, 0.9 * r[::-1])] if problem.margin else r
        rounded = _rounded(values)
    return fingerprint(stated, rounded, _files_in(footprint | solution.footprint))


def of_means(problem: Problem, functions: Mapping[str, Callable[..., Any]]) -> str:
    """They too can read anything."""
    u = _probes(problem)
    variables, margins = problem.space.everything(u), dict.fromkeys(problem.own_modes, u[::-1].sum(axis=1))
    values = []
    with watched() as footprint, np.errstate(all="ignore"):
        for function in functions.values():
            with contextlib.suppress(Exception):  # the run says what is wrong with it
                values.append(_rounded(function(variables, margins)))
    return fingerprint(dict(functions), values, _files_in(footprint))


def _probes(problem: Problem) -> Array:
    count = max(8, min(_PROBES, _PROBED_NUMBERS // problem.space.dim))
    u = np.random.default_rng(0).standard_normal((count, problem.space.dim))
    return u * np.linspace(1, _WIDEST_PROBE, count)[:, None]


def _rounded(values: Any) -> Any:
    """So that another processor's last bits do not count."""
    return np.asarray(values, dtype=np.float32).tolist()


def _files_in(footprint: Footprint) -> list[str]:
    return sorted(digest for name, digest in footprint.read.items() if split(name)[0] == FILE)
