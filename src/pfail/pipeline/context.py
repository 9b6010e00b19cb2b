"""What a report needs to know about a run besides its result."""

import math
import platform
from typing import Any

import numpy as np
import scipy

from pfail.core.problem import Problem
from pfail.core.result import plain
from pfail.core.variables.distribution import Distribution

_LISTED = 300
_FRACTILES = (0.05, 0.5, 0.95)


def describe_variables(problem: Problem, most: int | None = None) -> list[dict[str, Any]]:
    """Each variable as it was understood. Conditional ones are described from a sample."""
    from scipy.special import ndtri

    rows, space, sample = [], problem.space, None
    for name, law in list(problem.variables.items())[:most]:
        sides = [
            side
            for side, names in (("response", space.response_names), ("capacity", space.capacity_names))
            if name in names
        ]
        mean, std, fractiles = math.nan, math.nan, [math.nan] * 3
        if not isinstance(law, Distribution):
            mean, std, fractiles = law, 0.0, [law] * 3
        elif not law.conditional:
            (mean, std), fractiles = law.moments, law.from_standard(ndtri(np.array(_FRACTILES))).tolist()
        elif sides:
            size = (max(100, min(100_000, 4_000_000 // space.dim)), space.dim)
            sample = sample or space.everything(np.random.default_rng(0).standard_normal(size))
            mean, std, fractiles = (
                sample[name].mean(),
                sample[name].std(),
                np.quantile(sample[name], _FRACTILES).tolist(),
            )
        stated = repr(law) if isinstance(law, Distribution) else "constant"
        rows.append(
            {
                "name": name,
                "stated": stated,
                "mean": mean,
                "std": std,
                "fractiles": fractiles,
                "used_by": " and ".join(sides) or "nothing",
            }
        )
    return plain(rows)


def describe_context(
    problem: Problem, settings: dict[str, Any], limits: dict[str, Any], width: int = 1, learn_from: object = None
) -> dict[str, Any]:
    return {
        "source": problem.source,
        "settings": {
            key: value if isinstance(value, int | float | None) else str(value) for key, value in settings.items()
        },
        "limits": limits,
        "workers": width,
        "learn_from": learn_from and str(learn_from),
        "variables": describe_variables(problem, _LISTED),
        "variable_count": len(problem.variables),
        "correlations": plain(problem.correlations[:_LISTED]),
        "software": (
            f"pfail {limits['version']}, Python {platform.python_version()}, NumPy {np.__version__}, "
            f"SciPy {scipy.__version__}"
        ),
    }
