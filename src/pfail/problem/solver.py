"""The solver protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pfail.common.errors import InputError, suggest
from pfail.common.types import Array, Inputs
from pfail.identity.dependencies import Footprint, Identity
from pfail.problem.analysis import Outline, outline_of_code
from pfail.problem.divergence import Divergence
from pfail.problem.mesh import MeshShape
from pfail.problem.scope import Scope


@dataclass(frozen=True)
class Fault:
    """Why a call gave no value. `files` carry its deck and log home from whichever machine ran it."""

    message: str
    files: dict[str, bytes] = field(default_factory=dict)
    fatal: bool = False
    """The model or its set-up is wrong, whatever the point, so this must never be read as a collapse."""
    timed_out: bool = False
    divergence: Divergence | None = None
    """If the solver itself said that it did not converge, which another try would only repeat."""


@dataclass
class Solution:
    """Responses of shape (n, k), and a fault for each row that has none."""

    values: Array
    faults: dict[int, Fault] = field(default_factory=dict)
    footprint: Footprint = field(default_factory=Footprint, repr=False, compare=False)
    outputs: Any = field(default=None, repr=False, compare=False)
    """For checks: arrays of shape (n,) or (n, length) by name, or a list with each point's own."""
    mesh: MeshShape | None = field(default=None, repr=False, compare=False)

    @classmethod
    def failed(cls, fault: Fault, n: int = 1, k: int = 1) -> "Solution":
        return cls(np.full((n, k), np.nan), dict.fromkeys(range(n), fault))


class Readout(NamedTuple):
    """How an output is made from its stored parts: as the array that checks see, and as a capacity's one number.

    In the expressions, `value` is the array under the output's own name, and `xx` is that under "name.xx".
    """

    array: str
    peak: str
    has_instants: bool = False
    """Whether it may come at several, at each of which the checks must hold."""


_NO_TIME_OUT = 1e9  # seconds


class Solver(ABC):
    """Maps physical points to responses. It reports a failed call as a fault and does not raise."""

    inputs: tuple[str, ...] = ()
    """The variables that it reads."""
    takes_rest: bool = False
    """Whether it also reads every variable that the capacity does not name."""
    outputs: tuple[str, ...] = ()
    """The names of its responses, if it has several."""
    vectorized: bool = False
    """Whether it solves a batch at once. If not, it is handed one point at a time."""
    in_process: bool = True
    """Whether the work is done in this Python process. If not, `solve` must be safe to call from several threads."""

    is_known_by_name: bool = False
    """Whether nothing can be seen of the model, so that only the problem's name tells it from another."""

    is_built_in: bool = False
    """Whether it is one of pfail's own structures, which depend on nothing round them."""
    is_served: bool = False
    """Whether it runs behind a server, whose model can change unseen."""

    gives_all: bool = False
    """Whether its answer is in `Solution.outputs` alone, so that the values only show which calls succeeded."""

    @abstractmethod
    def solve(self, inputs: Inputs) -> Solution:
        """Solve the points in `inputs`: arrays of shape (n,) or (n, size), by variable name."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes whenever an answer might."""

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        """The variables that it names. It is an error if one is not among `variables`."""
        for name in self.inputs:
            if name not in variables:
                raise InputError(f"The solver needs '{name}', which is not a variable. {suggest(name, variables)}")
        return self.inputs

    def validate_scatter(self, sample: Callable[[], Inputs]) -> None:  # noqa: B027
        """Refuse a set-up that would lose the scatter of these few points on its way to the model."""

    def giving_all(self) -> "Solver":
        """The solver for a problem with checks, which keeps whatever numbers and arrays the model gives."""
        return self

    def ignoring(self, patterns: Collection[str]) -> "Solver":
        """The solver whose identity leaves out the content of these files."""
        return self

    def programs(self) -> list[str]:
        """Those that it starts."""
        return []

    def known_outputs(self) -> tuple[str, ...] | None:
        """The names that checks can use, if they are known before any call."""
        return None

    def readouts(self) -> dict[str, Readout]:
        """For the outputs that it stores in parts."""
        return {}

    def validate(self, inputs: Inputs) -> None:  # noqa: B027
        """Refuse, before any call is paid for, what cannot work with inputs of this shape."""

    def reload(self) -> None:  # noqa: B027
        """Read its files again. Each run starts with this, and then works from one version of them."""

    def for_run(self, scope: Scope) -> "Solver":
        """The solver that one run uses. One that starts processes gives a copy, which leaves them to `scope`."""
        self.reload()
        return self

    def model_identity(self) -> Identity:
        """What its stored calls are kept under."""
        return Identity(self.fingerprint())

    def outline(self) -> Outline:
        """What the report says of it."""
        return outline_of_code(f"The solver {type(self).__name__}", type(self))

    def cautions(self) -> list[str]:
        """Warnings for every result that rests on it."""
        return []

    def with_bounds(self, bounds: Array) -> "Solver":
        """The solver that also reports a fault, with its files, for values outside `bounds` of shape (2, k)."""
        return self

    def close(self) -> None:  # noqa: B027
        """End whatever it has running. It can still be used afterwards."""


class Bundled(Solver):
    """A solver that is made of others."""

    parts: list[Solver]


def parts_of(solver: Solver) -> list[Solver]:
    return solver.parts if isinstance(solver, Bundled) else [solver]


def files_of(solver: Solver) -> list[str]:
    """Those that the problem names for it."""
    return [path for part in parts_of(solver) for path in part.outline().files]


def time_allowed(solver: Solver) -> float:
    """A number that grows whenever the time-out of the solver, or of one of its parts, is raised."""
    return float(sum(getattr(part, "timeout", None) or _NO_TIME_OUT for part in parts_of(solver)))


def believable(values: Array, bounds: Array | None) -> Array:
    """For each row, whether all its responses are finite and within the bounds."""
    good = np.isfinite(values)
    if bounds is not None:
        good = good & (values >= bounds[0]) & (values <= bounds[1])
    return good[:, 0] if good.shape[1] == 1 else np.asarray(good.all(axis=1))


def count_points(inputs: Inputs) -> int:
    return len(next(iter(inputs.values()), [0]))


def describe_point(inputs: Inputs, row: int, most: int = 8) -> str:
    shown = [
        f"{name}={np.array2string(values[row], precision=6, threshold=6, max_line_width=999)}"
        if values.ndim > 1
        else f"{name}={getattr(values[row], 'name', None) or format(values[row], '.6g')}"
        for name, values in list(inputs.items())[:most]
    ]
    return ", ".join(shown) + (", ..." if len(inputs) > most else "")
