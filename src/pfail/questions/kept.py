"""A surrogate to keep: it predicts a solver's outputs, and gives their quantiles and Sobol' indices."""

import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pfail.common.errors import InputError, as_path, brief, real, suggest
from pfail.common.expression import canonical
from pfail.common.own_files import replacing
from pfail.common.types import Array, Arrays
from pfail.models.calibrated import calibrate
from pfail.models.dataset import Dataset
from pfail.models.emulator import Emulator
from pfail.models.field.bands import Band
from pfail.models.input_transforms import InputTransforms, Points, is_between_two, is_past
from pfail.models.selection import ByEvidence, ModelSelection
from pfail.models.surrogates import DEFAULT, selection_for
from pfail.models.threads import one_thread
from pfail.pipeline.request import PathLike
from pfail.problem.problem import Problem
from pfail.questions.prediction import Bounded, Prediction, as_points
from pfail.questions.validation import Validation, conditional_note
from pfail.variables.as_data import as_data, from_data
from pfail.variables.copula import Copula
from pfail.variables.space import Space, name_in

FORMAT_VERSION = 2
MAX_NUMBERS = 20_000
"""In the outputs of one call."""
MAX_SEPARATE = 64
_MANY_OUTPUTS = 8
_UNSPANNED = 0.99  # of a distribution: with so much outside the calls, they say nothing of that variable
_WIDER = 1.5  # times the widest interval of a call that was held out, from which a point is flagged
_MAY_FAIL = 0.2  # the chance that the solver fails at a point, from which it is flagged
_NUMBERS_AT_ONCE = 2_000_000
_SAMPLES, _SAMPLED_NUMBERS = (2**10, 2**17), 2**23  # for quantiles: the fewest, the most, and a bound on the memory
_BEYOND_A_QUANTILE = 10  # samples
_SOBOL_SHARE = 16  # of those samples one in so many, which gives an index to about 0.01


class KeptSurrogate:
    """Made by `pf.learn` and `pf.load_surrogate`. It needs neither the solver nor the problem."""

    def __init__(self, about: dict[str, Any], x: Array, outputs: Arrays, unsolved: Array, surrogate: Any) -> None:
        self._about, self._x, self._outputs, self._unsolved = about, x, outputs, unsolved
        self._space, selection = _space_of(about), selection_for(surrogate)
        self._input_transforms = InputTransforms.spanning(self._space, about["inputs"], about.get("constants", {}))
        points, is_many = self._input_transforms.from_physical(x), len(outputs) > _MANY_OUTPUTS
        _require_few_values(outputs, selection)
        emulator = Emulator(self._input_transforms, selection)
        emulator.add_points(points, has_failed=False)
        emulator.add_points(self._input_transforms.from_physical(unsolved), has_failed=True)
        with one_thread():
            self._fits = {name: calibrate(emulator, values, is_many) for name, values in outputs.items()}
            self._failure = emulator.fit_failures() if len(unsolved) else None
        self.calls, self.outputs = len(x), tuple(outputs)
        held_out = {name: fit.held_out for name, fit in self._fits.items()}
        cautions = [
            *self._input_transforms.span_warnings(points, "quantiles and indices"),
            *conditional_note(self._space),
        ]
        self.validation = Validation.of(about["name"], outputs, held_out, len(unsolved), cautions)
        """How well it predicts calls that it has not seen."""

    def predict(self, points: Mapping[str, Any] | PathLike | None = None, /, **values: Any) -> Prediction:
        """At the values of the solver's random variables, given by name or as a table's columns.

        A constant that differed between the calls may be given too.
        """
        if values and points is not None:
            raise InputError("The points are given both as a whole and by name. Give them all in one way.")
        for name in values:
            if name_in(canonical(name)) not in self._space.variables:
                raise InputError(f"'{name}' is not a variable of the solver. {suggest(name, self._about['inputs'])}")
        given = values if points is None else points
        x, labels = as_points(
            self._space, self._about["inputs"], self._input_transforms.names, given, self._about["units"]
        )
        asked = self._input_transforms.from_physical(x)
        sides = {name: self._bands(name, asked) for name in self._fits}
        known = self._input_transforms.from_physical(self._x).x
        outside = np.array((is_past(asked.x, known) | is_between_two(asked.x, known)).any(axis=1))
        for name, band in sides.items():
            seen = self._fits[name].held_out
            outside |= (band.high - band.low).max(axis=1) > _WIDER * (seen.high - seen.low).max()
        if self._failure:
            outside |= np.divide(*self._failure.predict(asked)) > ndtri(_MAY_FAIL)
        return Prediction(dict(zip(labels, x.T, strict=True)), sides, outside)

    def quantile(self, probability: float) -> Bounded:
        """Each output's value that is not passed with this probability. An array has one for each element."""
        probability, found = real("The probability", probability, 0, 1), {}
        self._require_a_span()
        for name in self._fits:
            count = self._samples(name)
            least = _BEYOND_A_QUANTILE / count
            if min(probability, 1 - probability) < least:
                raise InputError(
                    f"A quantile of '{name}' must lie between {least:.2g} and {1 - least:.5g}. Further out, use a "
                    "sweep of the limit, whose calls go into that tail."
                )
            band = self._bands(name, self._input_transforms.points(self._normals(count, 1)[0]))
            error = 2 * math.sqrt(probability * (1 - probability) / count)
            sides = (np.quantile(side, probability + k * error, axis=0) for k, side in enumerate(band, -1))
            found[name] = Band(*sides).each(lambda side: side if len(side) > 1 else side[0])
        return Bounded(found)

    def sobol(self) -> dict[str, dict[str, dict[str, float]]]:
        """By output, the `first_order` and `total` share of its variance that each variable has.

        An array's variance is the sum over its elements.
        """
        self._require_a_span()
        return {name: self._sobol(name) for name in self._fits}

    def save(self, path: PathLike) -> None:
        """A NumPy archive of the calls and the distributions. It holds no code, and no pickle."""
        file = as_path("The surrogate's file", path)
        if file.exists() and not _is_a_surrogate(file):
            raise InputError(f"{file} is there already, and is not a surrogate. Name another file, or delete it.")
        about = self._about | {"format_version": FORMAT_VERSION, "outputs": list(self._outputs)}
        arrays: dict[str, Any] = {f"output{k}": values for k, values in enumerate(self._outputs.values())}
        arrays |= {"x": self._x, "unsolved": self._unsolved}
        with replacing(file):
            partial = file.with_name(f"{file.name}.partial")
            with open(partial, "wb") as stream:
                np.savez_compressed(stream, pfail_surrogate=np.array(json.dumps(about)), **arrays)
            partial.replace(file)

    def __str__(self) -> str:
        return str(self.validation)

    def _require_a_span(self) -> None:
        for name, share in self._input_transforms.unspanned(self._input_transforms.from_physical(self._x)).items():
            if share > _UNSPANNED:
                raise InputError(
                    f"The calls cover next to none of the distribution of '{name}', so they give no quantile or "
                    "index. Check its unit, add runs in which it varies, or make it a constant."
                )

    def _bands(self, name: str, points: Points, fit: Callable[[Points], Band] | None = None) -> Band:
        fit = fit or self._fits[name]
        size = max(_NUMBERS_AT_ONCE // (self._outputs[name].shape[1] + self.calls), 1)
        parts = [fit(points[start : start + size]) for start in range(0, len(points.x), size)]
        return Band(*map(np.vstack, zip(*parts, strict=True)))

    def _samples(self, name: str) -> int:
        width = max(self._outputs[name].shape[1], self._space.dim)
        return int(np.clip(2 ** int(math.log2(_SAMPLED_NUMBERS / width)), *_SAMPLES))

    def _normals(self, count: int, sets: int) -> list[Array]:
        even = qmc.Sobol(sets * self._space.dim, seed=0).random(count)
        return np.hsplit(ndtri(np.clip(even, 1e-12, 1 - 1e-12)), sets)

    def _sobol(self, name: str) -> dict[str, dict[str, float]]:
        """Saltelli's and Jansen's estimators, with each variable drawn given the others where they are correlated."""
        space, (a, b) = self._space, self._normals(max(self._samples(name) // _SOBOL_SHARE, _SAMPLES[0]), 2)

        def at(*samples: Array) -> Iterator[Array]:
            return (self._bands(name, self._input_transforms.points(u), self._fits[name].fit).middle for u in samples)

        at_a, at_b = at(a, b)
        variance, shares = (at_a.var(axis=0) + at_b.var(axis=0)).sum() / 2 or np.inf, {}
        for variable in space.columns:
            given, redrawn = at(space.given(b, a, variable), space.redrawn(a, b, variable))
            first = ((at_a - at_a.mean(axis=0)) * (given - at_b)).mean(axis=0).sum()
            total = ((at_a - redrawn) ** 2).mean(axis=0).sum() / 2
            shares[variable] = np.clip(np.array([first, total]) / variance, 0, 1)
        return {
            kind: {key: float(x[k]) for key, x in shares.items()} for k, kind in enumerate(("first_order", "total"))
        }


def _space_of(about: dict[str, Any]) -> Space:
    variables = {name: from_data(distribution) for name, distribution in about["variables"].items()}
    dependence = about["dependence"]
    copulas = [Copula(**stated) for stated in dependence.get("copulas", ())]
    return Space(variables, about["inputs"], (), dependence["correlation"], dependence["rank_correlation"], copulas)


def _require_few_values(outputs: Arrays, selection: ModelSelection) -> None:
    size = sum(values.shape[1] for values in outputs.values())
    if not isinstance(selection, ByEvidence) and size > MAX_SEPARATE:
        raise InputError(
            f"A surrogate other than 'gp' is fitted to each value by itself, and the outputs have {size:,}; the limit "
            f"is {MAX_SEPARATE}. Name fewer outputs, or use 'gp'."
        )


def about_inputs(problem: Problem, calls: Dataset) -> dict[str, Any]:
    """All that a surrogate needs of a problem, as plain data."""
    names = problem.space.response_names
    dependence: dict[str, list[Any]] = {"correlation": [], "rank_correlation": []}
    for first, second, value, kind in problem.correlations:
        if all(name_in(str(label)).strip() in names for label in (first, second)):
            dependence["rank_correlation" if kind == "rank" else "correlation"].append([first, second, float(value)])
    dependence["copulas"] = []
    for copula in problem.space.copulas:
        members = [label for label in copula.names if name_in(label) in names]
        if sum(len(problem.space.labels_of(x)) if x in names else 1 for x in members) > 1:
            dependence["copulas"].append(copula.stated() | {"names": members})
    variables = {name: as_data(problem.variables[name]) for name in names}
    labels = {"name": problem.name, "units": {name: problem.units[name] for name in names if name in problem.units}}
    stated = {"variables": variables, "inputs": problem.response_inputs, "dependence": dependence}
    return labels | stated | {"constants": calls.ranges(problem)}


def load_surrogate(path: PathLike, surrogate: Any = None) -> KeptSurrogate:
    """From a file that `save` wrote. It is fitted again to the calls in it, and nothing in the file is run.

    It is of the kind that it was learnt as. One of your own cannot be saved, so give that again as `surrogate`.
    """
    file = as_path("The surrogate's file", path)
    try:
        with np.load(file, allow_pickle=False) as archive:
            about = json.loads(archive["pfail_surrogate"].item())
            if about["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{file} has format {about['format_version']}, newer than this pfail's. Upgrade pfail."
                )
            outputs = {name: archive[f"output{k}"].astype(float) for k, name in enumerate(about["outputs"])}
            x, unsolved = archive["x"].astype(float), archive["unsolved"].astype(float)
            return KeptSurrogate(about, x, outputs, unsolved, surrogate or about.get("surrogate", DEFAULT))
    except InputError:
        raise
    except (OSError, EOFError, zipfile.BadZipFile, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged, or of another kind"
        raise InputError(f"{brief(str(file), 200)} is no surrogate ({cause}). Give a file that save wrote.") from None


def _is_a_surrogate(file: PathLike) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "pfail_surrogate.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
