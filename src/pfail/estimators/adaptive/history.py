"""The calls that a run has issued, and the responses that it has been told."""

import itertools
from collections.abc import Sequence

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.batch import Batch, CallId
from pfail.identity.objects import fingerprint
from pfail.models.dataset import Related
from pfail.models.focused import FocusedEmulator
from pfail.models.learner import SAME
from pfail.models.output_transforms import OutputTransform
from pfail.variables.mixture import rounded

_FAR_OUT = 1e3  # standard deviations; a response that a transform cannot take is put here


class History:
    """Its arrays have a row for each finished call, in the order in which they were told."""

    def __init__(self, dim: int, modes: int, targets: int, counts_failed_calls: bool) -> None:
        self.counts_failed_calls = counts_failed_calls
        """Whether a failed call counts as a failure of the structure, and does not stop the run."""
        self.batches: list[Batch] = []
        self.pending: dict[CallId, None] = {}
        self._cuts: list[tuple[int, int]] = []
        self.u, self.s = np.zeros((0, dim)), np.zeros((0, modes))
        self.batch, self.gain, self.expected = np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, targets))
        self.predicted = np.zeros((0, modes))
        """S as predicted before each call."""
        self.miss, self.std = np.zeros((0, modes)), np.zeros((0, modes))
        """True minus predicted, in the transformed and standardised response; and the surrogate's own spread there."""
        self.calibration = np.zeros((0, modes))
        self.earlier_u, self.earlier_s = self.u, self.s
        """The solved calls of other runs of the same structure. They are in no other array."""
        self.related = Related()
        """They stand in for no exploration point."""
        self.earlier_failures = self.u
        """Where the solver failed in those runs, nearest first."""
        self.design_batches = 1
        """How many batches the first design came in."""
        self.latest = 0
        """How many calls had finished at the last plan."""

    def __len__(self) -> int:
        return len(self.u)

    def start_from(self, emulator: FocusedEmulator) -> None:
        if not emulator.input_transforms.has_inverse:
            return
        rows = np.flatnonzero(emulator.is_alike)
        u, has_failed = emulator.input_transforms.standard(emulator.points[rows]), emulator.has_failed[rows]
        u = np.pad(u, ((0, 0), (0, self.u.shape[1] - u.shape[1])))
        self.earlier_u, self.earlier_s = u[~has_failed], emulator.s[rows[~has_failed]]
        self.related = emulator.earlier.related
        self.earlier_failures = u[has_failed][np.argsort((u[has_failed] ** 2).sum(axis=1), kind="stable")]

    def earlier_failures_within(self, distance: float) -> Array:
        """Those that matter: all if they count as failures of the structure."""
        is_near = np.linalg.norm(self.earlier_failures, axis=1) <= distance
        return self.earlier_failures[is_near | self.counts_failed_calls]

    @property
    def least_pf(self) -> float:
        """Of the targets, on the surrogate of the latest batch. It is 0 until that sees failure."""
        return float(self.batches[-1].surrogate_pf.min()) if self.batches else 0.0

    def with_earlier(self) -> tuple[Array, Array]:
        """The points and responses of the earlier calls, and then of the run's own."""
        return np.vstack([self.earlier_u, self.u]), np.vstack([self.earlier_s, self.s])

    def issue(self, batch: Batch, count: int) -> list[CallId]:
        """`count` is under the batch's size if the budget cuts it short."""
        calls = [CallId(len(self.batches), row) for row in range(count)]
        self._cuts += [(len(self.batches), count)] if count < len(batch.u) else []
        self.batches.append(batch)
        self.pending |= dict.fromkeys(calls)
        return calls

    def tell(self, calls: Sequence[CallId], s: Array) -> None:
        for number, group in itertools.groupby(range(len(calls)), lambda place: calls[place].batch):
            places = list(group)
            self._add(number, [calls[place].row for place in places], s[places])
        for call in calls:
            del self.pending[call]

    def excuse(self, is_foreseen: Array) -> None:
        """A scored call that was to fail, and did so by far more, says nothing of the fit near the limit."""
        self.miss[is_foreseen & self.scored[:, None]] = np.nan

    @property
    def course(self) -> str:
        """Names what can differ between two goes at one run: batches that a budget cut, and calls that failed."""
        failed = np.flatnonzero(self.solver_failed).tolist()
        if not (self._cuts or failed):
            return ""
        return f" {fingerprint(self._cuts, failed, self.counts_failed_calls and bool(failed))}"

    @property
    def state(self) -> str:
        """Names the calls so far with their responses, which a user may have corrected."""
        return f"{len(self)} {fingerprint(rounded(np.clip(self.s, -1e38, 1e38)))}{self.course}"

    @property
    def scored(self) -> Array:
        return self.gain > 0

    @property
    def solver_failed(self) -> Array:
        return np.isnan(self.s[:, 0])

    @property
    def pending_searches(self) -> Array:
        """The points that are being solved and will not be scored."""
        points = [self.batches[batch].u[row] for batch, row in self.pending if not self.batches[batch].gain[row]]
        return np.reshape(points, (len(points), self.u.shape[1]))

    @property
    def searches(self) -> int:
        """The calls after the first design, finished or not, that are not scored."""
        first = self.design_batches
        pending = sum(batch >= first and not self.batches[batch].gain[row] for batch, row in self.pending)
        return int((~self.scored & (self.batch >= first)).sum() + pending)

    def _add(self, number: int, rows: list[int], s: Array) -> None:
        batch = self.batches[number]
        output_transforms = [OutputTransform.from_array(numbers) for numbers in batch.output_transforms]
        mean = batch.mean[rows]
        with np.errstate(over="ignore", invalid="ignore"):
            transformed = np.column_stack(
                [output_transform.forward(s[:, k]) for k, output_transform in enumerate(output_transforms)]
            )
            predicted = np.column_stack(
                [output_transform.inverse(mean[:, k]) for k, output_transform in enumerate(output_transforms)]
            )
        miss = rounded(np.clip(transformed, -_FAR_OUT, _FAR_OUT)) - mean
        miss[np.isclose(s, batch.caps, rtol=SAME, atol=0) & (miss < 0)] = 0
        self.batch = np.r_[self.batch, np.full(len(rows), number)]
        self.gain, self.expected = np.r_[self.gain, batch.gain[rows]], np.vstack([self.expected, batch.expected[rows]])
        self.u, self.s = np.vstack([self.u, batch.u[rows]]), np.vstack([self.s, s])
        self.predicted = np.vstack([self.predicted, np.minimum(predicted, batch.caps)])
        self.miss, self.std = np.vstack([self.miss, miss]), np.vstack([self.std, batch.std[rows]])
        self.calibration = np.vstack([self.calibration, np.tile(batch.calibration, (len(rows), 1))])
