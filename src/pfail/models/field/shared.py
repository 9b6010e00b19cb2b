"""Gaussian processes for many columns at once. Columns share a few kernels, and so a few Cholesky factors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.covariance import Terms
from pfail.models.field import states
from pfail.models.field.bands import WIDTH, Band, Predicted, columns_of
from pfail.models.gp import GaussianProcess
from pfail.models.input_transforms import PHYSICAL, InputTransforms, Points
from pfail.models.kernel import SETTINGS as KERNEL
from pfail.models.kernel import left_out_misses
from pfail.models.pieces.guesses import across_a_jump, likeliest_step
from pfail.models.selection import can_fit_directions
from pfail.models.surrogates import DIRECTIONS
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class SharingSettings:
    # A column is learnt as asinh(value / width), with the width one of these times its typical size: from plain,
    # through a signed product, to a logarithm that can still pass zero.
    widths: tuple[float, ...] = (1e3, 1.0, 0.2, 0.01)
    # A logarithm that is predicted worse than this has a tail in which any place could fail, however small its values.
    largest_log_miss: float = 0.15
    # Kernels that need no fitting, from a plane to a rough surface, as in `KernelSettings`.
    stock: tuple[tuple[float, ...], ...] = (
        (0, -14, -14, -16, -16, -18, 1.2),
        (0, -8, -8, -12, -10, -16, 1.2),
        (0, -5, -3, -9, -7, -12, 1.2),
        (0, -3, 1, -7, -5, -7, 1.2),
    )
    most_kernels: int = 24  # a prediction's cost grows with them
    worthwhile: float = 0.3  # nats times a column's weight, that one more kernel must gain
    growth_to_refit: tuple[float, float] = (1.15, 1.4)  # a few new points move a kernel's optimum little
    refit_sizes: tuple[int, int] = (80, 200)  # the calls at which that growth holds
    leaders: int = 12  # columns for which a kernel is fitted each time
    directed_leaders: int = 3  # the first of them, for which fitted directions are tried too
    leader_work: float = 12 * 200**2  # leaders times points squared; bounds the time
    least_need: float = 3e-4  # weight times relative error, under which a better kernel changes nothing
    alike: float = 0.98  # the correlation from which one fit serves two columns
    steps: int = 30  # of the optimiser
    direction_steps: int = 60
    numbers_at_once: int = 500_000  # calls times riders; bounds the memory


SETTINGS = SharingSettings()
_PARTED = "parted."


@dataclass(frozen=True)
class _Scales:
    """For each column."""

    width: Array
    mean: Array
    std: Array

    def inverse(self, y: Array) -> Array:
        return self.width * np.sinh(np.clip(self.mean + self.std * y, -100, 100))

    def __getitem__(self, columns: Array | slice) -> "_Scales":
        return _Scales(self.width[columns], self.mean[columns], self.std[columns])


@dataclass(frozen=True)
class _Kernel:
    """With each column's best likelihood under it, and the choice among the widths that gives that."""

    input_transform: int
    gp: GaussianProcess
    likelihood: Array
    output_transform: Array
    is_fitted: bool


@dataclass(frozen=True)
class _Group:
    input_transform: int
    gp: GaussianProcess
    columns: Array
    whitened: Array


@dataclass(frozen=True)
class _Posterior:
    fit: "SharedFit"
    means: Array
    """With the columns in the groups' order."""
    stds: Array
    """For each group, at an amplitude of 1."""

    def at(self, columns: Array | slice) -> Band:
        positions, groups, amplitudes = (each[columns] for each in self.fit.layout)
        mean = columns_of(self.means, positions)
        reach = WIDTH * amplitudes * columns_of(self.stds, groups)
        return Band(mean - reach, mean, mean + reach).each(self.fit.scales[columns].inverse)

    def likeliest(self, columns: Array) -> Array:
        return self.fit.scales[columns].inverse(self.means.take(self.fit.layout[0][columns], axis=1))

    def roughly(self, columns: Array) -> Array:
        scales = self.fit.scales[columns]
        y = self.means.take(self.fit.layout[0][columns], axis=1).astype(np.float32, copy=False)
        y *= scales.std.astype(np.float32)
        y += scales.mean.astype(np.float32)
        rising = np.exp(np.clip(y, -40, 40, out=y), out=y)  # many times as fast as sinh
        rising -= 1 / rising
        rising *= np.minimum(scales.width / 2, 1e20).astype(np.float32)
        return rising


@dataclass(frozen=True)
class SharedFit:
    input_transforms: InputTransforms
    groups: list[_Group]
    scales: _Scales
    left_out: Array
    """Each call's values as the other calls predict them."""
    likelihood: Array
    """Of each column."""
    is_changed: bool | None = None
    """The state that it predicts, if the structure has two."""

    def __call__(self, points: Points) -> Predicted:
        input_transforms = {group.input_transform for group in self.groups}
        terms = {
            input_transform: Terms(_features(self.input_transforms, points, input_transform, self.is_changed))
            for input_transform in input_transforms
        }
        each = [group.gp.posterior(terms[group.input_transform], group.whitened) for group in self.groups]
        means, variances = zip(*each, strict=True)
        return _Posterior(self, np.hstack(means) if means[1:] else means[0], np.sqrt(np.column_stack(variances)))

    @cached_property
    def layout(self) -> tuple[Array, Array, Array]:
        """For each column: where it stands among those of all groups, its group, and its amplitude."""
        positions = np.argsort(np.concatenate([group.columns for group in self.groups]))
        groups = np.repeat(np.arange(len(self.groups)), [len(group.columns) for group in self.groups])
        amplitudes = np.concatenate([np.sqrt((group.whitened**2).mean(axis=0)) for group in self.groups])
        return positions, groups[positions], amplitudes[positions]


def fit_shared(
    input_transforms: InputTransforms, points: Points, values: Array, weights: Array, saved: Arrays
) -> tuple[SharedFit | states.TwoStates, Arrays]:
    """`values` has a column for each output, and `weights` say how much each matters. `saved` is from the last fit.

    The last columns may have no weight. They ride on the kernels that suit the others.
    """
    count = np.count_nonzero(weights)
    values, riders, weights = values[:, :count], values[:, count:], weights[:count]
    columns, earlier = _Columns(input_transforms, points, values, None), saved.get("changed", np.zeros(0, dtype=bool))
    kernels, smooth, kept = _fitted(columns, weights, saved)
    need = columns.need(smooth, weights)
    column, kept["size"] = int(need.argmax()), np.array(len(values))
    is_surprised = np.abs(smooth.left_out - values)[:, column].argmax() >= saved.get("size", 0)
    is_due = earlier.any() or is_surprised or kept["fitted_at"] == len(values)
    if not is_due or need[column] < SETTINGS.least_need or input_transforms.has_cases:
        return _with_riders(smooth, points, riders, None), kept
    likelihood, changed = columns.likeliest_step(kernels, column, earlier)
    border = states.border_if_worthwhile(input_transforms, points, changed, likelihood - smooth.likelihood[column])
    if border is None:
        return _with_riders(smooth, points, riders, None), kept
    own = {name.removeprefix(_PARTED): value for name, value in saved.items() if name.startswith(_PARTED)}
    _, parted, own = _fitted(_Columns(input_transforms, points, values, changed), weights, own)
    kept |= {_PARTED + name: value for name, value in own.items()}
    if np.average(parted.likelihood - smooth.likelihood, weights=need) < border.cost:
        return _with_riders(smooth, points, riders, None), kept
    parted = _with_riders(parted, points, riders, changed)
    each = replace(parted, is_changed=False), replace(parted, is_changed=True)
    return states.TwoStates(each, border, parted.left_out), kept | {"changed": changed}


def stock_kernel(x: Array, values: Array) -> GaussianProcess:
    """The one that suits these columns best together, as they are."""
    varying = values[:, np.ptp(values, axis=0) > 0]
    y, starts = (varying - varying.mean(axis=0)) / varying.std(axis=0), [KERNEL.start, *SETTINGS.stock]

    def likelihood(gp: GaussianProcess) -> float:
        misfits = ((gp.whitener_ @ y) ** 2).mean(axis=0)
        return float((np.log(gp.whitener_.diagonal()).sum() - 0.5 * len(y) * np.log(misfits)).sum())

    return max((_untuned(x, np.r_[head, np.zeros(x.shape[1])]) for head in starts), key=likelihood)


def _untuned(x: Array, theta: Array, rank: int = 0) -> GaussianProcess:
    return GaussianProcess(rank, max_iter=0).set_state({"theta": theta}).fit(x, np.zeros(len(x)))


def _with_riders(fit: SharedFit, points: Points, values: Array, changed: Array | None) -> SharedFit:
    """Each further column takes the likeliest of the fit's kernels."""
    if not values.size:
        return fit
    size, fits = max(SETTINGS.numbers_at_once // len(values), 1), [fit]
    for start in range(0, values.shape[1], size):
        columns = _Columns(fit.input_transforms, points, values[:, start : start + size], changed)
        fits.append(columns.fit([columns.judged(group.input_transform, group.gp) for group in fit.groups]))
    firsts = np.cumsum([0] + [len(each.likelihood) for each in fits[:-1]])
    groups = []
    for group in fit.groups:
        alike = [
            (own, first) for each, first in zip(fits, firsts, strict=True) for own in each.groups if own.gp is group.gp
        ]
        indices = np.concatenate([own.columns + first for own, first in alike])
        whitened = np.hstack([own.whitened for own, _ in alike], dtype=np.float32)  # twice as fast
        groups.append(replace(group, columns=indices, whitened=whitened))
    scales = _Scales(*np.hstack([[each.scales.width, each.scales.mean, each.scales.std] for each in fits]))
    left_out = np.hstack([each.left_out for each in fits])
    return SharedFit(fit.input_transforms, groups, scales, left_out, np.concatenate([each.likelihood for each in fits]))


def _features(
    input_transforms: InputTransforms, points: Points, input_transform: int, changed: Array | bool | None
) -> Array:
    x = input_transforms.features(points, input_transform)
    return x if changed is None else states.with_state(x, changed)


def _fitted(columns: "_Columns", weights: Array, saved: Arrays) -> tuple[list[_Kernel], SharedFit, Arrays]:
    """Every kernel that was tried, the fit with those worth keeping, and what the next fit starts from."""
    input_transforms, (count, dim) = columns.input_transforms, columns.shape
    kernels = [
        columns.kernel(input_transform, np.r_[head, np.zeros(dim)])
        for input_transform in input_transforms.available
        for head in SETTINGS.stock
    ]
    for number, (input_transform, rank) in enumerate(saved.get("forms", np.zeros((0, 2), dtype=int)).tolist()):
        kernels.append(replace(columns.kernel(input_transform, saved[f"theta{number}"], rank), is_fitted=True))
    fitted_at = int(saved.get("fitted_at", 0))
    if count >= np.interp(count, SETTINGS.refit_sizes, SETTINGS.growth_to_refit) * fitted_at:
        kernels, fitted_at = columns.with_leaders(kernels, weights), count
    kept = _worth_keeping(kernels, weights)
    own = [kernel for kernel in kept if kernel.is_fitted]
    saved = {f"theta{number}": kernel.gp.theta_ for number, kernel in enumerate(own)}
    saved["forms"] = np.array([[kernel.input_transform, kernel.gp.rank] for kernel in own], dtype=int).reshape(-1, 2)
    return kernels, columns.fit(kept), saved | {"fitted_at": np.array(fitted_at)}


class _Columns:
    def __init__(self, input_transforms: InputTransforms, points: Points, values: Array, changed: Array | None) -> None:
        self.input_transforms, self._values = input_transforms, values
        self._x = {
            input_transform: _features(input_transforms, points, input_transform, changed)
            for input_transform in input_transforms.available
        }
        self.shape = next(iter(self._x.values())).shape
        sizes = np.abs(values)
        median = np.median(sizes, axis=0)
        typical = np.where(median > 0, median, sizes.max(axis=0) + 1e-100)
        self._width = np.outer(SETTINGS.widths, typical)
        transformed = np.arcsinh(values[:, None] / self._width)  # (calls, widths, columns)
        self._mean, self._std = transformed.mean(axis=0), transformed.std(axis=0) * (np.ptp(values, axis=0) > 0)
        self._y = rounded((transformed - self._mean) / np.where(self._std > 0, self._std, np.inf))
        self._jacobian = -np.log(np.hypot(self._width, values[:, None]) * np.where(self._std > 0, self._std, 1)).sum(0)

    def kernel(self, input_transform: int, theta: Array, rank: int = 0) -> _Kernel:
        return self.judged(input_transform, _untuned(self._x[input_transform], theta, rank))

    def with_leaders(self, kernels: list[_Kernel], weights: Array) -> list[_Kernel]:
        """Fits a kernel to each of the columns that matter most and are predicted worst."""
        (count, dim), need = self.shape, self.need(self.fit(kernels), weights)
        can_direct = can_fit_directions(self.input_transforms, count, dim)
        for turn in range(min(SETTINGS.leaders, math.ceil(SETTINGS.leader_work / count**2))):
            column = int(need.argmax())
            if need[column] < SETTINGS.least_need:
                break
            start = max(kernels, key=lambda kernel: kernel.likelihood[column])
            x, y = self._x[start.input_transform], self._y[:, start.output_transform[column], column]
            gp = GaussianProcess(start.gp.rank, SETTINGS.steps).set_state(start.gp.get_state()).fit(x, y)
            if can_direct and turn < SETTINGS.directed_leaders:
                rank = min(DIRECTIONS, dim)
                rival = GaussianProcess(rank, SETTINGS.direction_steps).set_state(gp.projected_start(rank)).fit(x, y)
                gp = max(gp, rival, key=lambda each: each.log_evidence_)
            kernels = [*kernels, self.judged(start.input_transform, gp, is_fitted=True)]
            need[np.abs(self._y[:, 0].T @ self._y[:, 0, column]) >= SETTINGS.alike * count] = 0
        return kernels

    def need(self, fit: SharedFit, weights: Array) -> Array:
        """For each column, how much it matters times how badly it is predicted."""
        errors = np.abs(fit.left_out - self._values).mean(axis=0) / (self._values.std(axis=0) + 1e-300)
        return weights * np.minimum(errors, 1) * (self._std[0] > 0)

    def likeliest_step(self, kernels: list[_Kernel], column: int, earlier: Array) -> tuple[float, Array]:
        """The column's likelihood if some calls have a common offset, and those calls. `earlier` is the last fit's."""
        guesses = across_a_jump(self._x[PHYSICAL], self._values[:, column])
        guesses += [np.pad(earlier, (0, self.shape[0]))[: self.shape[0]]] if earlier.any() else []
        found = []
        for kernel in kernels:
            plain, precision = self._likelihoods(kernel.gp, [column])[:, 0], kernel.gp.whitener_.T @ kernel.gp.whitener_
            for width in (0, -1):  # a jump adds, or it multiplies
                gain, changed = likeliest_step(precision, self._y[:, width, column], guesses)
                found.append((plain[width] + gain, changed))
        return max(found, key=lambda pair: pair[0])

    def fit(self, kernels: list[_Kernel]) -> SharedFit:
        best, every = np.argmax([kernel.likelihood for kernel in kernels], axis=0), np.arange(self._values.shape[1])
        output_transform = np.array([kernel.output_transform for kernel in kernels])[best, every]
        scales = _Scales(
            self._width[output_transform, every],
            self._mean[output_transform, every],
            self._std[output_transform, every],
        )
        groups, left_out = [], self._y[:, output_transform, every]
        for number in np.unique(best):
            kernel, columns = kernels[number], np.flatnonzero(best == number)
            whitener = kernel.gp.whitener_
            whitened = whitener @ left_out[:, columns]
            groups.append(_Group(kernel.input_transform, kernel.gp, columns, whitened))
            left_out[:, columns] -= left_out_misses(whitener, whitened)
        likelihood = np.max([kernel.likelihood for kernel in kernels], axis=0)
        return SharedFit(self.input_transforms, groups, scales, scales.inverse(left_out), likelihood)

    def judged(self, input_transform: int, gp: GaussianProcess, is_fitted: bool = False) -> _Kernel:
        each = self._likelihoods(gp, slice(None))
        return _Kernel(
            input_transform, gp, np.where(self._std[0] > 0, each.max(axis=0), 0), each.argmax(axis=0), is_fitted
        )

    def _likelihoods(self, gp: GaussianProcess, columns: list[int] | slice) -> Array:
        """By width and column, with each amplitude at its best, less what the kernel's own parameters cost."""
        y = self._y[:, :, columns]
        misfit = ((gp.whitener_ @ y.reshape(len(y), -1)) ** 2).mean(axis=0).reshape(y.shape[1:])
        each = -0.5 * len(y) * np.log(misfit + 1e-300) + np.log(gp.whitener_.diagonal()).sum()
        misses = np.sqrt(misfit * np.mean(1 / (gp.whitener_**2).sum(axis=0))) * self._std[:, columns]
        each[1:][misses[1:] > SETTINGS.largest_log_miss] = -np.inf
        return each + self._jacobian[:, columns] - gp.parameter_cost()


def _worth_keeping(kernels: list[_Kernel], weights: Array) -> list[_Kernel]:
    likelihoods = np.array([kernel.likelihood for kernel in kernels])
    chosen = [int((likelihoods @ weights).argmax())]
    while len(chosen) < SETTINGS.most_kernels:
        gains = np.maximum(likelihoods - likelihoods[chosen].max(axis=0), 0) @ weights
        if gains.max() < SETTINGS.worthwhile:
            break
        chosen.append(int(gains.argmax()))
    return [kernels[number] for number in chosen]
