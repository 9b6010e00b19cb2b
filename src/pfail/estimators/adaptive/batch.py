"""A planned batch of calls. Each call carries its own gain and prediction, so they can return in any order."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pfail.common.types import Array
from pfail.models.output_transforms import OutputTransform

NO_FAILURE_SEEN = 1e-30  # a surrogate's Pf below which it is taken to see no failure at all


class CallId(NamedTuple):
    batch: int
    row: int


@dataclass(frozen=True)
class Batch:
    """Arrays have n points, J targets and k modes. A call is scored if it enters the estimate."""

    u: Array  # (n, dim)
    gain: Array  # (n,): w / (K q), or 0 for a point that is not scored
    expected: Array  # (n, J): the surrogate's m at each point
    surrogate_pf: Array  # (J,): mean(w m) over the pool
    point_variance: Array  # (J,): the predicted variance of one correction
    pool_variance: Array  # (J,)
    capacity_variance: Array  # (J,), relative
    capacity_level: Array  # (J,)
    mean: Array  # (n, k): the prediction, transformed; NaN where there is none
    std: Array  # (n, k), before calibration
    calibration: Array  # (k,): the factor on `std` that was in force
    output_transforms: Array  # (k, 5)
    caps: Array  # (k,): the value at which a response is cut off
    pool_size: int
    searches_due: int  # before the run may stop
    unexplained_failures: int  # that the surrogate cannot account for, and the search has given up on

    @classmethod
    def unscored(cls, u: Array, targets: int, modes: int) -> Self:
        n, per_target = len(u), np.zeros(targets)
        return cls(
            u=u,
            gain=np.zeros(n),
            expected=np.zeros((n, targets)),
            surrogate_pf=per_target,
            point_variance=per_target,
            pool_variance=per_target,
            capacity_variance=per_target,
            capacity_level=per_target,
            mean=np.full((n, modes), np.nan),
            std=np.ones((n, modes)),
            calibration=np.ones(modes),
            output_transforms=np.tile(OutputTransform().as_array(), (modes, 1)),
            caps=np.full(modes, np.inf),
            pool_size=0,
            searches_due=1,
            unexplained_failures=0,
        )

    @property
    def only_searches(self) -> Array:
        """The run needs the median point and the scored ones. At the others, the solver may fail."""
        return (self.gain == 0) & self.u.any(axis=1)

    @property
    def call_errors(self) -> Array:
        """For each target, the predicted error of one correction, over Pf."""
        return np.sqrt(self.point_variance) / np.maximum(self.surrogate_pf, 1e-300)

    @property
    def pool_errors(self) -> Array:
        """For each target, the error of the surrogate's own Pf, over that."""
        return np.sqrt(self.pool_variance) / np.maximum(self.surrogate_pf, 1e-300)

    @property
    def sees_failure(self) -> bool:
        return bool(self.surrogate_pf.max() > NO_FAILURE_SEEN)
