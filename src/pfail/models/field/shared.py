"""Gaussian processes for many columns at once. Columns share a few kernels, and so a few Cholesky factors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfail.core.mixture import rounded
from pfail.core.types import Array, Arrays
from pfail.models import choice
from pfail.models.field.bands import WIDTH, Band
from pfail.models.gp import GaussianProcess
from pfail.models.scales import Points, Views


@dataclass(frozen=True)
class SharingSettings:
    # A column is learnt as asinh(value / width), with the width one of these times its typical size: from plain,
    # through a signed product, to a logarithm that can still pass zero.
    widths: tuple[float, ...] = (1e3, 1.0, 0.2, 0.01)
    # Kernels that need no fitting, from a plane to a rough surface, as in `ProcessSettings`.
    stock: tuple[tuple[float, ...], ...] = (
        (0, -14, -14, -16, -16, -18, 1.2),
        (0, -8, -8, -12, -10, -16, 1.2),
        (0, -5, -3, -9, -7, -12, 1.2),
        (0, -3, 1, -7, -5, -7, 1.2),
    )
    most_kernels: int = 24  # a prediction's cost grows with them
    worthwhile: float = 0.3  # nats times a column's weight, that one more kernel must gain
    growth_to_refit: float = 1.15  # a few new points move a kernel's optimum little
    leaders: int = 12  # columns for which a kernel is fitted each time
    directed_leaders: int = 3  # the first of them, for which fitted directions are tried too
    leader_work: float = 12 * 200**2  # leaders times points squared; bounds the time
    least_need: float = 3e-4  # weight times relative error, under which a better kernel changes nothing
    alike: float = 0.98  # the correlation from which one fit serves two columns
    steps: int = 30  # of the optimiser
    direction_steps: int = 60


SETTINGS = SharingSettings()


@dataclass(frozen=True)
class _Scales:
    """For each column."""

    width: Array
    mean: Array
    std: Array

    def inverse(self, y: Array) -> Array:
        return self.width * np.sinh(np.clip(self.mean + self.std * y, -100, 100))


@dataclass(frozen=True)
class _Kernel:
    """With each column's best likelihood under it, and the choice among the widths that gives that."""

    view: int
    gp: GaussianProcess
    likelihood: Array
    warp: Array
    is_fitted: bool


@dataclass(frozen=True)
class _Group:
    view: int
    gp: GaussianProcess
    columns: Array
    whitened: Array
    amplitude: Array


@dataclass(frozen=True)
class SharedFit:
    views: Views
    groups: list[_Group]
    scales: _Scales
    left_out: Array
    """Each call's values as the other calls predict them."""

    def __call__(self, points: Points) -> Band:
        mean, reach = np.empty((2, len(self.scales.mean), len(points.x)))
        features = {view: self.views.features(points, view) for view in {group.view for group in self.groups}}
        for group in self.groups:
            cross, variance = group.gp.whitened(features[group.view])
            mean[group.columns] = group.whitened.T @ cross.T
            reach[group.columns] = WIDTH * np.outer(group.amplitude, np.sqrt(variance))
        return Band((mean - reach).T, mean.T, (mean + reach).T).each(self.scales.inverse)


def fit_shared(views: Views, points: Points, values: Array, weights: Array, saved: Arrays) -> tuple[SharedFit, Arrays]:
    """`values` has a column for each output, and `weights` say how much each matters. `saved` is from the last fit."""
    columns, dim = _Columns(views, points, values), points.x.shape[1]
    kernels = [columns.kernel(view, np.r_[head, np.zeros(dim)]) for view in views.available for head in SETTINGS.stock]
    for number, (view, rank) in enumerate(saved.get("forms", np.zeros((0, 2), dtype=int)).tolist()):
        kernels.append(replace(columns.kernel(view, saved[f"theta{number}"], rank), is_fitted=True))
    fitted_at = int(saved.get("fitted_at", 0))
    if len(values) >= SETTINGS.growth_to_refit * fitted_at:
        kernels, fitted_at = columns.with_leaders(kernels, weights), len(values)
    kernels = _worth_keeping(kernels, weights)
    own = [kernel for kernel in kernels if kernel.is_fitted]
    saved = {f"theta{number}": kernel.gp.theta_ for number, kernel in enumerate(own)}
    saved["forms"] = np.array([[kernel.view, kernel.gp.rank] for kernel in own], dtype=int).reshape(-1, 2)
    return columns.fit(kernels), saved | {"fitted_at": np.array(fitted_at)}


class _Columns:
    def __init__(self, views: Views, points: Points, values: Array) -> None:
        self._views, self._values = views, values
        self._x = {view: views.features(points, view) for view in views.available}
        sizes = np.abs(values)
        typical = np.where((median := np.median(sizes, axis=0)) > 0, median, sizes.max(axis=0) + 1e-100)
        self._width = np.outer(SETTINGS.widths, typical)
        warped = np.arcsinh(values[:, None] / self._width)  # (calls, widths, columns)
        self._mean, self._std = warped.mean(axis=0), warped.std(axis=0) * (np.ptp(values, axis=0) > 0)
        self._y = rounded((warped - self._mean) / np.where(self._std > 0, self._std, np.inf))
        self._jacobian = -np.log(np.hypot(self._width, values[:, None]) * np.where(self._std > 0, self._std, 1)).sum(0)

    def kernel(self, view: int, theta: Array, rank: int = 0) -> _Kernel:
        gp = GaussianProcess(rank, max_iter=0).set_state({"theta": theta})
        return self._judged(view, gp.fit(self._x[view], self._y[:, 0, 0]), False)

    def with_leaders(self, kernels: list[_Kernel], weights: Array) -> list[_Kernel]:
        """Fits a kernel to each of the columns that matter most and are predicted worst."""
        count, dim = len(self._values), self._x[self._views.available[0]].shape[1]
        errors = np.abs(self.fit(kernels).left_out - self._values).mean(axis=0) / (self._values.std(axis=0) + 1e-300)
        need = weights * np.minimum(errors, 1) * (self._std[0] > 0)
        can_direct = dim > 1 and count >= choice.SETTINGS.points_per_input * dim + choice.SETTINGS.spare_points
        for turn in range(min(SETTINGS.leaders, math.ceil(SETTINGS.leader_work / count**2))):
            if need[column := int(need.argmax())] < SETTINGS.least_need:
                break
            start = max(kernels, key=lambda kernel: kernel.likelihood[column])
            x, y = self._x[start.view], self._y[:, start.warp[column], column]
            gp = GaussianProcess(start.gp.rank, SETTINGS.steps).set_state(start.gp.get_state()).fit(x, y)
            if can_direct and turn < SETTINGS.directed_leaders:
                rank = min(choice.SETTINGS.rank, dim)
                rival = GaussianProcess(rank, SETTINGS.direction_steps).set_state(gp.projected_start(rank)).fit(x, y)
                gp = max(gp, rival, key=lambda each: each.log_evidence_)
            kernels = [*kernels, self._judged(start.view, gp, True)]
            need[np.abs(self._y[:, 0].T @ self._y[:, 0, column]) >= SETTINGS.alike * count] = 0
        return kernels

    def fit(self, kernels: list[_Kernel]) -> SharedFit:
        best, every = np.argmax([kernel.likelihood for kernel in kernels], axis=0), np.arange(self._values.shape[1])
        warp = np.array([kernel.warp for kernel in kernels])[best, every]
        scales = _Scales(self._width[warp, every], self._mean[warp, every], self._std[warp, every])
        groups, left_out = [], self._y[:, warp, every]
        for number in np.unique(best):
            kernel, columns = kernels[number], np.flatnonzero(best == number)
            whitener = kernel.gp.whitener_
            whitened = whitener @ left_out[:, columns]
            groups.append(_Group(kernel.view, kernel.gp, columns, whitened, np.sqrt((whitened**2).mean(axis=0))))
            left_out[:, columns] -= whitener.T @ whitened / (whitener**2).sum(axis=0)[:, None]
        return SharedFit(self._views, groups, scales, scales.inverse(left_out))

    def _judged(self, view: int, gp: GaussianProcess, is_fitted: bool) -> _Kernel:
        """By the likelihood with each column's amplitude at its best, less what the kernel's own parameters cost."""
        count = len(self._values)
        misfit = ((gp.whitener_ @ self._y.reshape(count, -1)) ** 2).mean(axis=0).reshape(self._mean.shape)
        each = -0.5 * count * np.log(misfit + 1e-300) + np.log(gp.whitener_.diagonal()).sum() + self._jacobian
        likelihood = np.where(self._std[0] > 0, each.max(axis=0) - gp.parameter_cost(), 0)
        return _Kernel(view, gp, likelihood, each.argmax(axis=0), is_fitted)


def _worth_keeping(kernels: list[_Kernel], weights: Array) -> list[_Kernel]:
    likelihoods = np.array([kernel.likelihood for kernel in kernels])
    chosen = [int((likelihoods @ weights).argmax())]
    while len(chosen) < SETTINGS.most_kernels:
        gains = np.maximum(likelihoods - likelihoods[chosen].max(axis=0), 0) @ weights
        if gains.max() < SETTINGS.worthwhile:
            break
        chosen.append(int(gains.argmax()))
    return [kernels[number] for number in chosen]
