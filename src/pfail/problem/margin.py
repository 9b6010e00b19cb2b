"""A user's own margin f(R, S), in place of R − S."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.expression import Expression
from pfail.common.types import Array
from pfail.problem.functions import explain, is_vectorized


def as_margin(margin: Any) -> Callable[[Array, Array], Array] | None:
    """f(R, S) on flat arrays."""
    if margin is None:
        return None
    if isinstance(margin, str):
        formula = Expression(margin)
        formula.variables(("R", "S"))
        return lambda r, s: np.broadcast_to(formula({"R": r, "S": s}), r.shape)
    if not callable(margin):
        raise InputError(f"margin must be a function f(R, S) or an expression in R and S, not {brief(margin)}.")

    code = getattr(margin, "__code__", None)
    if code and [name.lower() for name in code.co_varnames[:2]] in (["s", "r"], ["response", "capacity"]):
        raise InputError("margin is called as f(R, S), with the capacity first. Swap its two parameters.")

    def one(r: float, s: float) -> float:
        try:
            return float(margin(r, s))
        except (ArithmeticError, ValueError):
            return np.nan

    def many(r: Array, s: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                if is_vectorized(margin) or _works_on_arrays(margin, r[:8], s[:8]):
                    return np.broadcast_to(np.asarray(margin(r, s), dtype=float), r.shape)
                return np.array([one(*pair) for pair in zip(r.tolist(), s.tolist(), strict=True)])
        except Exception as error:
            raise InputError(f"margin(R, S) must return one number, but it raised {explain(error)}.") from None

    return many


def _works_on_arrays(margin: Callable[..., Any], r: Array, s: Array) -> bool:
    """Pair sums call the margin N × M times, so plain arithmetic is given whole arrays if that changes nothing."""
    try:
        together = np.asarray(margin(r, s), dtype=float)
        apart = [float(margin(a, b)) for a, b in zip(r, s, strict=True)]
    except Exception:
        return False
    return len(r) > 1 and together.shape == r.shape and np.allclose(together, apart, 1e-12, 0, equal_nan=True)
