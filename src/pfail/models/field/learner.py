"""Decides which modes are learnt through their outputs, keeps the places that matter, and fits them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pfail.common.errors import InputError, Remark
from pfail.common.formula import Formula
from pfail.common.types import Array, Arrays
from pfail.models.field.bands import Band, Predicted
from pfail.models.field.fitted import Arithmetic, FittedField
from pfail.models.field.layout import Layout
from pfail.models.field.places import Places, Region, Screen
from pfail.models.field.records import RAGGED, Records, Table
from pfail.models.field.remeshed import Worst, clusters
from pfail.models.field.separate import fit_separately
from pfail.models.field.shared import SharedFit, fit_shared, stock_kernel
from pfail.models.field.states import TwoStates
from pfail.models.field.windows import Windows, in_windows, keeps_its_peak
from pfail.models.input_transforms import PHYSICAL, InputTransforms, Points
from pfail.models.learner import training_rows
from pfail.models.output_transforms import ASINH, OutputTransform, typical_deviation
from pfail.models.selection import ByEvidence, ModelSelection
from pfail.problem.limit_state import LimitState
from pfail.problem.outputs import place_of, points_of


@dataclass(frozen=True)
class FieldSettings:
    many_modes: int = 8  # past it, plain responses share kernels as a field's places do
    least_share: float = 0.5  # of the calls, that must have outputs; the others were stored or told without
    most_columns: int = 4000  # a total over a field, with a variable in it, needs every place
    transform_width: float = 2.0  # times the demand's spread; far from the threshold it is compressed
    close_miss: float = 0.08  # of the demand's spread, under which the other calls account for one
    least_weight: float = 0.02  # of a mode that no call has come near
    growth_to_compare: float = 1.3  # of the calls, after which a history's windows and its instants are both fitted
    exact: float = 0.02  # a miss, in the demand's spread, under which the other way is not tried
    useless: float = 1.0  # the same, from which the peak is learnt in place of the field


SETTINGS = FieldSettings()


class FieldFit(NamedTuple):
    field: FittedField
    saved: Arrays
    miss: float
    """Of the demands of the calls nearest to failure, as the others predict them. It is NaN if that is not known."""

    @property
    def is_useless(self) -> bool:
        return self.miss > SETTINGS.useless


class _Calls(NamedTuple):
    """Those that are fitted, and what is wanted of them."""

    points: Points
    s: Array
    modes: list[int]
    layout: Layout


class FieldLearner:
    def __init__(
        self,
        state: LimitState,
        input_transforms: InputTransforms,
        selection: ModelSelection,
        thresholds: Array,
        seed: int,
    ) -> None:
        self._state = state
        self._input_transforms = input_transforms
        self._selection = selection
        self._thresholds = thresholds
        self._seed = seed
        self._x = np.zeros((0, 0))
        # Records scatter a response by a factor, which only its own transform takes out.
        problem, self._shares_kernels = (
            state.problem,
            isinstance(selection, ByEvidence) and not input_transforms.has_cases,
        )
        demands = {mode: demand for mode, demand in enumerate(problem.demands) if demand}
        self._plain = [mode for mode in range(state.modes) if mode not in demands]
        if len(self._plain) <= SETTINGS.many_modes:
            self._plain = []
        demands |= {mode: Formula([f"mode {mode}"]) for mode in self._plain}
        self._medians = state.variables(np.zeros((1, state.dim)))
        varying = {*state.space.columns, *(problem.learnt_over or problem).space.columns, *input_transforms.names}
        has_instants = any(readout.has_instants for readout in problem.solver.readouts().values())
        fine, coarse = (
            Records(
                Layout(demands, problem.variables, varying, is_coarse, is_coarse or has_instants),
                self._medians,
                is_coarse,
            )
            for is_coarse in (False, True)
        )
        self.whole = fine if demands else None
        """The outputs at every place."""
        wanted = [(fine, self._shares_kernels), (coarse, state.is_joint)]
        self._records: list[Records] = [records for records, is_wanted in wanted if is_wanted and demands]
        """Those that are fitted. Only where S reads variables that the solver does not can it not be learnt itself."""

    def add(self, s: Array, outputs: Arrays | None) -> None:
        """Take the next solved call."""
        if outputs and (checks := self._state.problem.checks):
            outputs = checks.pairing.in_order(outputs)
        for records in dict.fromkeys(filter(None, [self.whole, *self._records])):
            records.add({**(outputs or {}), **{f"mode {mode}": s[mode, None] for mode in self._plain}})

    def place(self, output: str, index: int) -> str:
        return place_of(self._records[0].labels, output, index)

    @property
    def is_remeshed(self) -> bool:
        return bool(self._records and self._records[0].worst)

    def point(self, output: str, index: int) -> Array:
        """A place's coordinates, which are NaN if it has none."""
        points = points_of(self._records[0].labels, output)
        return np.full(3, np.nan) if points is None or index >= len(points) else points[index]

    def remeshed_places(self, mode: int, x: Array, weights: Array) -> Iterator[tuple[Worst, float]]:
        """Where the points `x` fail, with each place's share of their `weights`: where the nearest call was worst."""
        records = self._records[0] if self._records and mode in self._records[0].layout.tops else None
        for name in sorted(records.layout.behind([mode])) if records else ():
            calls = {
                row: own[name] for row, own in self._records[0].worst.items() if name in own and row < len(self._x)
            }
            if calls:
                nearest = cdist(x, self._x[list(calls)]).argmin(axis=1)
                yield from clusters(list(calls.values()), np.bincount(nearest, weights, len(calls)) / weights.sum())

    def warnings(self) -> list[str]:
        whys = {
            records.layout.output_of(name).partition(".")[0]: why
            for records in self._records[:1]
            for name, why in records.dropped.items()
        }
        return [
            Remark(
                f"Only the peak of '{name}' was learnt, since {why}. The answer holds, but may have cost more calls."
                + (" Give that output fixed points, to learn its field." if why == RAGGED else "")
            )
            for name, why in whys.items()
        ]

    def fit(self, points: Points, s: Array, used: Array, region: Region, saved: Arrays) -> FieldFit | None:
        """`points` and `s` have a row for each call that was added, of which those `used` are fitted."""
        self._x = points.x
        if not self._records:
            return None
        *others, last = self._records
        # Places that never govern can be wild, as a safety factor is where the stress passes 0.
        for records in (records for records in others if not records.dropped):
            found = self._fit_records(records, points, s, used, region, saved)
            if found is None or not found.is_useless:
                return found
        found = self._fit_records(last, points, s, used, region, saved)
        return None if found and found.is_useless and not self._state.is_joint else found

    def _fit_records(
        self, records: Records, points: Points, s: Array, used: Array, region: Region, saved: Arrays
    ) -> FieldFit | None:
        having = used[[records.each[row] is not None for row in used]] if len(used) else used
        if not having.size or (len(having) < SETTINGS.least_share * len(used) and not self._state.is_joint):
            return None
        rows = having[training_rows(points.x[having])]
        table = Table([record for row in rows if (record := records.each[row]) is not None])
        modes = [mode for mode in records.layout.tops if self._gains(records, table, mode, s[rows, mode])]
        if not modes:
            return None
        calls = _Calls(points[rows], s[rows], modes, records.layout)
        last, windows = dict(saved), self._windows(calls, table)
        is_windowed, compared_at = (int(last.pop(key, 0)) for key in ("is_windowed", "compared_at"))
        found = self._fit(calls, table, windows if is_windowed else {}, region, last)
        if found and windows and len(rows) >= SETTINGS.growth_to_compare * compared_at:
            compared_at = len(rows)
            rival = found.miss > SETTINGS.exact and self._fit(calls, table, {} if is_windowed else windows, region, {})
            if rival and rival.miss < found.miss:
                found, is_windowed = rival, not is_windowed
        notes = {"is_windowed": np.array(is_windowed), "compared_at": np.array(compared_at)}
        return found and found._replace(saved=found.saved | notes)

    def _fit(
        self, calls: _Calls, table: Table, windows: dict[str, Windows], region: Region, saved: Arrays
    ) -> FieldFit | None:
        points, s, modes, layout = calls
        arithmetic, values, weights = self._columns(layout, modes, in_windows(table, windows), points, s, region)
        arithmetic = replace(arithmetic, stand_for={name: own.places for name, own in windows.items()})
        leading = int(np.count_nonzero(weights))
        if leading > SETTINGS.most_columns:
            self._refuse_if_needed(
                f"The checks need {leading:,} outputs to be learnt at once; the limit is {SETTINGS.most_columns:,}."
            )
            return None
        learnt: Callable[[Points], Predicted]
        if self._shares_kernels:
            learnt, saved = fit_shared(self._input_transforms, points, values, weights, saved)
        else:
            learnt = fit_separately(self._selection, self._input_transforms, points, values, self._seed)
        output_transforms = {mode: _output_transform(s[:, mode], float(self._thresholds[mode])) for mode in modes}
        explained, typical_misses = {}, []
        if isinstance(learnt, SharedFit | TwoStates):
            variables = self.variables(points)
            left_out = arithmetic(Band(*[learnt.left_out] * 3), variables)
            # Where S reads more than the solver does, both sides must have those variables at their medians.
            alike = arithmetic(Band(*[values] * 3), variables) if self._state.is_joint else {}
            for mode, output_transform in output_transforms.items():
                true, predicted = map(output_transform.forward, (s[:, mode], left_out[mode].middle.max(axis=1)))
                if isinstance(learnt, SharedFit):  # a call past a jump is predicted only once its state is known
                    explained[mode] = s[np.abs(predicted - true) < SETTINGS.close_miss, mode]
                true = output_transform.forward(alike[mode].middle.max(axis=1)) if alike else true
                typical_misses.append(np.abs(predicted - true)[true >= np.median(true)].mean())
        field = FittedField(arithmetic, learnt, values.shape[1], output_transforms, explained)
        return FieldFit(field, saved, float(np.mean(typical_misses or np.nan)))

    def _windows(self, calls: _Calls, table: Table) -> dict[str, Windows]:
        """For the arrays of which each check takes only a peak, of a function that is highest at an extreme."""
        layout, found = calls.layout, {}
        variables = self.variables(calls.points[-1:])
        for name in layout.learnt_only_in_peaks(calls.modes) if self._shares_kernels else ():
            windows = Windows.of(table, name)
            peaks = [each for each in layout.reductions.values() if name in each.inner.names]
            if windows and all(keeps_its_peak(windows, name, each, table.rows[-1], variables) for each in peaks):
                found[name] = windows
        return found

    def _gains(self, records: Records, table: Table, mode: int, s: Array) -> bool:
        """Not if S is all that there is to learn, since a fit of S knows its threshold, its cap and its levels."""
        names = [name for name in records.layout.behind([mode]) if name in records.layout.learnt]
        dropped = [name for name in names if name in records.dropped]
        if self._state.is_joint and dropped:
            output = records.layout.output_of(dropped[0])
            self._refuse_if_needed(
                f"The checks need all of '{output}' to be learnt, but {records.dropped[dropped[0]]}."
            )
        if self._state.is_joint:
            return True
        if dropped or len(np.unique(s)) < 3:
            return False
        if len(records.layout.tops) > SETTINGS.many_modes or sum(map(table.length, names)) > 1:
            return True
        steps = np.diff(s[np.argsort(table.at(names[0])[:, 0])])
        return bool((steps > 0).any() and (steps < 0).any())

    def _columns(
        self, layout: Layout, modes: list[int], table: Table, points: Points, s: Array, region: Region
    ) -> tuple[Arithmetic, Array, Array]:
        """The arithmetic; the values of the columns that it reads; and how much each of them matters."""
        gaps = np.maximum(self._thresholds - s.max(axis=0), 0) / (s.std(axis=0) + 1e-300)
        mattering: dict[str, float] = {}
        for mode, gap in sorted(((mode, gaps[mode] - gaps[modes].min()) for mode in modes), key=lambda pair: -pair[1]):
            mattering |= dict.fromkeys(layout.behind([mode]), max(np.exp(-gap), SETTINGS.least_weight))
        places = self._places(layout, mattering, table, points, region)
        alone = Places(np.zeros(1, dtype=int), np.ones(1))
        wanted = {("", name): alone for name in layout.learnt if name in mattering and table.length(name) == 1}
        for name in (name for mode in modes for name in layout.learnt_in(layout.tops[mode])):
            length = table.length(name)
            if length > 1:  # a history, which is wanted at every time
                wanted["", name] = Places(np.arange(length), np.full(length, 1 / length))
        for name, kept in places.items():
            wanted |= {
                (name, own): kept for own in layout.learnt_in(layout.reductions[name].inner) if table.length(own) > 1
            }
        indices: Arrays = {}
        for (_, name), kept in wanted.items():
            indices[name] = np.union1d(indices.get(name, kept.indices), kept.indices)
        firsts = dict(zip(indices, np.cumsum([0, *map(len, indices.values())]), strict=False))
        columns = {key: firsts[key[1]] + np.searchsorted(indices[key[1]], kept.indices) for key, kept in wanted.items()}
        values = np.hstack([table.at(name, own) for name, own in indices.items()])
        weights = np.zeros(values.shape[1])
        for (reduction, name), own in columns.items():
            weights[own] = np.maximum(weights[own], mattering[reduction or name] * wanted[reduction, name].weights)
        for reduction, kept in places.items():
            parts = [own[kept.weights > 0] for (its, _), own in columns.items() if its == reduction]
            if len(parts) > 1:  # a component that is next to zero, as most stresses in a bar are, needs no good fit
                spreads = np.array([values[:, own].std(axis=0) for own in parts])
                weights[parts] *= np.maximum(spreads / (spreads.max(axis=0) + 1e-300), SETTINGS.least_weight)
        order = np.argsort(weights == 0, kind="stable")  # the riders come last
        position = np.argsort(order)
        columns = {key: position[own] for key, own in columns.items()}
        return Arithmetic(layout, modes, places, columns), values[:, order], weights[order]

    def _places(
        self, layout: Layout, needed: Collection[str], table: Table, points: Points, region: Region
    ) -> dict[str, Places]:
        reductions = {name: reduction for name, reduction in layout.reductions.items() if name in needed}
        if not reductions:
            return {}
        dim = self._state.response_dim
        axes = region.reach * np.eye(dim)
        u = np.vstack([region.u[:, :dim], np.zeros(dim), axes, -axes])
        at_calls, ahead = self.variables(points), self._state.variables(u)
        variables = {name: np.concatenate([at_calls[name]] * 2 + [ahead[name]]) for name in ahead if name in needed}
        x = self._input_transforms.features(points, PHYSICAL)
        x_ahead = self._input_transforms.features(self._input_transforms.points(u), PHYSICAL)
        arrays = {name for each in reductions.values() for name in layout.learnt_in(each.inner)}
        sample = np.hstack([np.zeros((len(x), 0)), *(table.spread_out(name) for name in sorted(arrays))])
        screen = Screen(stock_kernel(x, sample), x_ahead, region, variables)
        return {
            name: screen.places(name, each, table, layout.learnt_in(each.inner)) for name, each in reductions.items()
        }

    def variables(self, points: Points) -> Arrays:
        """With those that the solver does not read at their medians."""
        medians = {name: np.broadcast_to(x, (len(points.x), *x.shape[1:])) for name, x in self._medians.items()}
        return medians | self._input_transforms.named(points, medians)

    def _refuse_if_needed(self, cause: str) -> None:
        if self._state.is_joint:
            raise InputError(
                f"{cause} Take variables out of sum() and mean(), or use the method 'subset'. "
                "The calls so far are kept."
            )


def _output_transform(s: Array, threshold: float) -> OutputTransform:
    unit = float(typical_deviation(s) or np.abs(s - threshold).max() or 1.0)
    output_transform = OutputTransform(ASINH, threshold, SETTINGS.transform_width * unit)
    return output_transform.fitted(s) or output_transform
