"""What a run keeps in its journal after each plan, so that it goes on with no refitting.

A checkpoint can be thrown away: the run then plans again, and finds its calls in the store.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pfail.common.types import Arrays
from pfail.estimators.adaptive.batch import Batch
from pfail.models.focused import WarmStart
from pfail.models.output_transforms import OutputTransform
from pfail.models.training import FitStart
from pfail.problem.limit_state import Calls
from pfail.variables.mixture import Mixture

VERSION = 1
"""Of the method. Raise it when a checkpoint's meaning changes, and older ones are passed over."""
# The names in the journal, where they differ from the fields'.
_STORED_AS = {
    "surrogate_pf": "guess",
    "calibration": "scale",
    "output_transforms": "warps",
    "searches_due": "owed",
    "unexplained_failures": "loose_ends",
}
_PROPOSAL, _FIELD, _COARSE = "proposal.", "field.", "coarse.u"


def key(name: str) -> str:
    return name if VERSION == 1 else f"v{VERSION} {name}"


def remembered(
    calls: Calls, step: str, modes: int, make: Callable[[], tuple[Batch, WarmStart]]
) -> tuple[Batch, WarmStart]:
    """The checkpoint of `step`, made and written first if need be."""
    made = functools.cache(make)
    warm_start = calls.remember(key(f"memory{step}"), lambda: warm_start_arrays(made()[1]))
    return _batch_from(calls.remember(key(f"plan{step}"), lambda: _batch_arrays(made()[0]))), warm_start_from(
        warm_start, modes
    )


def _batch_arrays(batch: Batch) -> Arrays:
    return {_STORED_AS.get(name, name): np.asarray(value) for name, value in vars(batch).items()}


def _batch_from(arrays: Arrays) -> Batch:
    stored = {field.name: arrays[_STORED_AS.get(field.name, field.name)] for field in dataclasses.fields(Batch)}
    values: dict[str, Any] = {name: value if value.ndim else int(value) for name, value in stored.items()}
    return Batch(**values)


def warm_start_arrays(warm_start: WarmStart) -> Arrays:
    arrays = warm_start.proposal.arrays(_PROPOSAL) if warm_start.proposal else {}
    arrays |= {_FIELD + name: value for name, value in warm_start.field.items()}
    if warm_start.for_the_coarse_model is not None:
        arrays[_COARSE] = warm_start.for_the_coarse_model
    for k, start in enumerate(warm_start.starts):
        if start:
            arrays |= {f"mode{k}.state.{name}": value for name, value in start.saved.items()}
            arrays[f"mode{k}.warp"] = start.output_transform.as_array()
            arrays[f"mode{k}.choice"] = np.array([start.input_transform, start.rank, start.chosen_at])
    return arrays


def warm_start_from(arrays: Arrays, modes: int) -> WarmStart:
    proposal = Mixture.from_arrays(arrays, _PROPOSAL) if f"{_PROPOSAL}shares" in arrays else None
    field = {name.removeprefix(_FIELD): value for name, value in arrays.items() if name.startswith(_FIELD)}
    starts = tuple(_start_from(arrays, f"mode{k}.") for k in range(modes))
    return WarmStart(starts, proposal, field, arrays.get(_COARSE))


def _start_from(arrays: Arrays, prefix: str) -> FitStart | None:
    if f"{prefix}warp" not in arrays:
        return None
    input_transform, rank, chosen_at = map(int, arrays[f"{prefix}choice"])
    state = f"{prefix}state."
    saved = {name.removeprefix(state): value for name, value in arrays.items() if name.startswith(state)}
    return FitStart(input_transform, OutputTransform.from_array(arrays[f"{prefix}warp"]), rank, saved, chosen_at)
