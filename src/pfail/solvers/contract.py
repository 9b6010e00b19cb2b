"""What every adapter must do with its real solver. `pfail certify` runs this, and so do pfail's own tests."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfail.common.errors import one_of
from pfail.problem.outputs import points_of
from pfail.problem.solver import Solution
from pfail.solvers.adapters import ADAPTERS

_DECKS = Path(__file__).with_name("contract_decks")
_LENGTH, _AREA, _TIP = 2.0, 1e-3, 30  # of the bar in each deck, which is held at node 10
_POINTS = {"E": np.array([2.1e11, 7.1234e10]), "P": np.array([5e4, -1.2345e4])}
_TOLERANCE = 1e-4
_SPOILT = {"calculix": "*CLOAD", "nastran": "FORCE", "opensees": "pattern", "abaqus": "*CLOAD", "ansys": "LINK180"}


class Clause(NamedTuple):
    holds: bool
    text: str

    def __str__(self) -> str:
        return f"{'ok    ' if self.holds else 'FAILED'} {self.text}"


def certified(key: str, executable: str | None = None) -> list[Clause]:
    """It makes three calls."""
    one_of("The solver", key, tuple(ADAPTERS))
    is_python = key == "opensees" and "opensees" not in Path(executable or "").name.lower()
    [deck] = _DECKS.glob("openseespy.*" if is_python else f"{key}.*")
    outputs: dict[str, Any] = {"u": {"displacement": _TIP, "component": "x"}, "r": {"reaction": 10, "component": "x"}}
    outputs |= {} if key == "opensees" else {"s": {"stress": "all", "component": "xx"}}
    with tempfile.TemporaryDirectory(prefix="pfail-") as folder:

        def solved(text: str, count: int) -> Solution:
            path = Path(folder) / f"bar{'.py' if is_python else deck.suffix}"
            path.write_text(text)
            solver = ADAPTERS[key](path, output=outputs, **({"executable": executable} if executable else {}))
            inputs = {name: x[:count] for name, x in _POINTS.items()}
            solver.validate({name: x[:1] for name, x in inputs.items()})
            return solver.solve(inputs)

        good = solved(deck.read_text(), 2)
        if good.faults:
            return [Clause(False, f"It solves a bar in tension. But: {good.faults[min(good.faults)].message}")]
        spoilt = solved(deck.read_text().replace(_SPOILT[key], _SPOILT[key][:-2] + "ZZ"), 1)
    return [*_of_the_values(good), Clause(bool(spoilt.faults), "A deck with a misspelt keyword gives no value.")]


def _of_the_values(solution: Solution) -> Iterator[Clause]:
    modulus, load = _POINTS["E"], _POINTS["P"]
    exact = {"u": load * _LENGTH / (modulus * _AREA), "r": -load, "s": load / _AREA}
    for name, what in {"u": "displacement", "r": "reaction", "s": "stress"}.items():
        if name in solution.outputs[0]:
            error = max(np.abs(own[name] / x - 1).max() for own, x in zip(solution.outputs, exact[name], strict=True))
            yield Clause(error < _TOLERANCE, f"The {what} is the closed form's, with its sign, to {error:.0e}.")
    first, versions = solution.outputs[0], solution.footprint.versions
    points = points_of(first, "u")
    is_placed = first["u.node"].tolist() == [_TIP] and points is not None and np.allclose(points, [_LENGTH, 0, 0])
    yield Clause(is_placed, "A place has the deck's own number, and its coordinates.")
    yield Clause(bool(versions), f"The solver's version is known: {', '.join(versions)}")
