"""A finished run's maps, from its emulator. They cost no call."""

import functools
from collections.abc import Collection

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from pfail.common.formula import Formula
from pfail.common.types import Array, Arrays
from pfail.core.maps import HIGHEST_BETA, CheckMap, Maps, Snapshot
from pfail.core.summary import CheckSummary
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.likeliest import likeliest
from pfail.estimators.adaptive.place_pf import SETTINGS, Inputs, PlacePf
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.identity.objects import fingerprint
from pfail.models.field.by_place import ByPlace, mappable
from pfail.models.field.whole import WholeField
from pfail.models.input_transforms import Points
from pfail.models.threads import one_thread
from pfail.problem.means import at_means
from pfail.problem.outputs import COORDINATES, output_of, points_of
from pfail.variables.field import Field
from pfail.variables.mixture import Blend, normalised

MOST_CHECKS = 24
_REFINED = 100  # of a field's largest values, which get the careful fit
_NARROWED = 0.5  # of a variance, under which the evidence has narrowed a direction
_STREAM = 11  # of random numbers


def maps_of(run: AdaptiveRun, checks: list[CheckSummary]) -> Maps:
    """The `checks` are those of its result, likeliest first."""
    with one_thread():
        return _Mapper(run).maps(checks[:MOST_CHECKS])


class _Mapper:
    def __init__(self, run: AdaptiveRun) -> None:
        self._run, self._state = run, run.state
        self._learner, self._rng = run.emulator.field, np.random.default_rng([run.seed, _STREAM])
        self._field: WholeField | None = run.emulator.whole_field(run.warm_start)
        fields = ((name, x) for name, x in self._state.space.random.items() if isinstance(x, Field))
        self._random_fields = {name: x for name, x in fields if not x.is_sized_by_time}

    @functools.cached_property
    def _integrator(self) -> Integrator:
        """A run that is only read again has no fit, and with no field it needs none."""
        return self._run.integrator()

    def maps(self, checks: list[CheckSummary]) -> Maps:
        state, mapped = self._state, self._checks(checks)
        labels, means = self._labels(), at_means(state.space)
        mapped |= {x.name: own for x in checks if x.name not in mapped and (own := self._at_one_place(x, labels))}
        at_design_points: dict[str, Snapshot] = {}
        for check in checks:
            if "standard_point" in check.details:
                shown = [mapped[check.name].output] if check.name in mapped else []
                values = state.smoothed.space.everything(np.array([check.details["standard_point"]]))
                at_design_points[check.name] = self._snapshot(values, shown if at_design_points else None)
        return Maps(mapped, self._snapshot(means, None), at_design_points, labels)

    def _mode(self, check: CheckSummary) -> int:
        """A result does not name its only response."""
        modes = self._state.problem.own_modes
        return modes.index(check.name) if len(modes) > 1 else 0

    def _checks(self, checks: list[CheckSummary]) -> dict[str, CheckMap]:
        field, state = self._field, self._state
        demands = {check.name: own for check in checks if (own := self._by_place(check))}
        if not (field and demands):
            return {}
        failure = failure_of(state)
        sample, inputs = self._integrator.sample(failure, SETTINGS.block, self._rng), self._inputs()
        guide = likeliest(failure, self._integrator.model)
        density = Blend((1.0, sample.density), (1.0, guide.mixture(0.0))) if guide else sample.density
        scores = log_ndtr(failure.mode_scores(sample.u, sample.posterior))
        distances = (inputs.scaled(sample.u - inputs.centre, -1.0) ** 2).sum(axis=1, keepdims=True)
        nearest, at_calls = (scores - distances / 2).argmax(axis=0), self._learner.variables(field.points)
        found = {}
        for check in (check for check in checks if check.name in demands):
            (output, demand), mode = demands[check.name], self._mode(check)
            places = PlacePf(state, mode, demand, field, inputs)
            each_time = guide.parts.centres if guide and state.problem.times is not None else sample.u[:0]
            betas = places.estimate(check.pf, sample.u[nearest[mode]], density, each_time, at_calls, self._rng)
            found[check.name] = _within(check, output, betas)
        return found

    def _at_one_place(self, check: CheckSummary, labels: Arrays) -> CheckMap | None:
        """A check that reads the solver at a single node or element has its own β there."""
        problem = self._state.problem
        demand = problem.demands[self._mode(check)]
        outputs = {output_of(name) for name in demand.names if name not in problem.variables} if demand else set()
        points = [points_of(labels, name) for name in outputs]
        if len(points) != 1 or points[0] is None or np.ptp(points[0], axis=0).any() or not (check.pf and check.ci):
            return None
        count = len(points[0])
        return CheckMap(outputs.pop(), np.full(count, -ndtri(check.pf)), np.tile(check.ci, (count, 1)))

    def _by_place(self, check: CheckSummary) -> tuple[str, ByPlace] | None:
        """Over the array in which it mostly fails."""
        records, field, mode = self._learner.whole, self._field, self._mode(check)
        if not (records and field and mode in records.layout.tops):
            return None
        if records.layout.behind([mode]) & records.dropped.keys():
            return None
        arrays = mappable(records.layout, mode, field.table, self._random_fields)
        if not arrays:
            return None
        output = next((place["output"] for place in check.places if place["output"] in arrays), next(iter(arrays)))
        at_calls = self._learner.variables(field.points)
        demand = ByPlace(records.layout, mode, arrays[output], field.table, at_calls)
        return (output, demand) if demand.is_a_weakest_link(at_calls) else None

    def _inputs(self) -> Inputs:
        dim = self._state.dim
        if not self._state.problem.evidence:
            return Inputs(np.zeros(dim), np.zeros((dim, 0)), np.zeros(0), lambda u: np.ones(len(u)))
        return _given_the_evidence(self._integrator, self._rng)

    def _snapshot(self, values: Arrays, outputs: Collection[str] | None) -> Snapshot:
        """With these `outputs`, or all."""
        state, name = self._state, fingerprint({name: np.asarray(x).tolist() for name, x in values.items()})
        found = self._run.remember(f"at {name}", lambda: {"s": self._integrator.model.at_values(values).likeliest()})
        demands = np.multiply(state.signs, found["s"][0])
        fields = {name: values[name][0] for name in self._random_fields if name in values}
        fields |= self._outputs(self._run.emulator.input_transforms.of_values(values), outputs)
        return Snapshot(values, demands[: len(state.problem.own_modes)], fields)

    def _outputs(self, point: Points, wanted: Collection[str] | None) -> Arrays:
        field, problem = self._field, self._state.problem
        if field is None or self._learner.whole is None:
            return {}
        held = self._learner.whole.held_as(field.table.rows[0])
        names = [name for name in dict.fromkeys(map(output_of, held)) if wanted is None or name in wanted]
        formulas = {name: problem.output_formulas.get(name, Formula([name])) for name in names}
        formulas = {name: own for name, own in formulas.items() if held.keys() >= set(own.names)}
        if not formulas:
            return {}
        predict, parts, largest = field.roughly(point), Arrays(), Arrays()
        for formula in formulas.values():
            parts |= {x: predict(held[x], np.arange(field.table.length(held[x]))) for x in formula.names}
            places = np.sort(np.argsort(-np.abs(formula(parts)[0]))[:_REFINED])
            largest |= {held[x]: places for x in formula.names}
        refined = field.carefully(largest, np.concatenate([own[:1] for own in largest.values()])).at(point)
        for name, values in parts.items():
            values[:, largest[held[name]]] = refined(held[name], largest[held[name]])
        return {name: formula(parts)[0].astype(np.float32) for name, formula in formulas.items()}

    def _labels(self) -> Arrays:
        labels = dict(self._learner.whole.labels) if self._learner.whole else {}
        for name, field in self._random_fields.items():
            assert field.points is not None
            labels |= {f"{name}.{kind}": numbers for kind, numbers in field.labels.items()}
            in_space = np.pad(np.asarray(field.points), ((0, 0), (0, 3 - field.points.shape[1])))
            labels |= {f"{name}.{axis}": x for axis, x in zip(COORDINATES, in_space.T, strict=True)}
        return labels


def _given_the_evidence(integrator: Integrator, rng: np.random.Generator) -> Inputs:
    evidence = Weighted(integrator.failure.state)
    sample = integrator.sample(evidence, 4 * SETTINGS.block, rng)
    logs = sample.log_weights + evidence.moments(sample.u, sample.posterior)[0]
    shares, log_mean = normalised(logs), logs.max() + np.log(np.exp(logs - logs.max()).mean())
    centre = shares @ sample.u
    variances, axes = np.linalg.eigh((sample.u - centre).T * shares @ (sample.u - centre))
    is_narrow = variances < _NARROWED * max(1 - (len(centre) * (shares @ shares)) ** 0.5, 0.1) ** 2  # past the noise

    def likelihood(u: Array) -> Array:
        return np.exp(np.minimum(evidence.moments(u, integrator.model(u))[0] - log_mean, 300))

    return Inputs(centre, axes[:, is_narrow], np.sqrt(np.maximum(2 * variances[is_narrow], 1e-10)), likelihood)


def _within(check: CheckSummary, output: str, betas: Array) -> CheckMap:
    """No place is likelier to fail than the whole check, whose Pf calls have verified."""
    beta, lowest, highest = betas
    if check.ci and check.is_only_bounded:  # no call has verified its failures, so no place is known better than it
        lowest = lowest - max(lowest.min() + ndtri(check.ci[1]), 0)
        highest = np.full(len(beta), np.inf)
    if check.pf and check.ci:
        beta, lowest = np.maximum(beta, -ndtri(check.pf)), np.maximum(lowest, -ndtri(check.ci[1]))
        highest = np.maximum(highest, -ndtri(check.ci[0]) if check.ci[0] else highest)
    ends = ndtr(-np.column_stack([np.maximum(highest, beta), np.minimum(lowest, beta)]))
    beta = np.minimum(beta, HIGHEST_BETA)
    return CheckMap(output, beta, np.column_stack([ends[:, 0], np.maximum(ends[:, 1], ndtr(-beta))]))
