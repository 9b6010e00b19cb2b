"""What a run holds in memory of each call's outputs."""

from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.field.layout import Layout
from pfail.models.field.remeshed import Worst, worst_places
from pfail.problem.outputs import PLACE_PARTS, by_instant, output_of, part_of

MOST_NUMBERS = 200_000_000
"""Over all calls of a run, as single floats: 800 MB."""
_MOST_UNREAD = 20_000_000  # the same, of outputs that no check reads, which only pictures show
_SAMPLE = 32
_FINE = 1e-3  # of an array's size; single floats keep four digits of a larger change
_LARGEST = float(np.finfo(np.float32).max)
RAGGED = "its length changes between calls, as it does with remeshing"
TOO_LARGE = f"this run's outputs have passed {MOST_NUMBERS:,} numbers"


@dataclass(frozen=True)
class Table:
    """The learnt quantities of some calls. Only the places that are asked for are ever put side by side."""

    rows: list[Arrays]

    def length(self, name: str) -> int:
        return len(self.rows[0][name])

    def at(self, name: str, places: Array | slice = slice(None)) -> Array:
        own = places if self.length(name) > 1 else slice(None)
        return np.array([row[name][own] for row in self.rows], dtype=float)

    def spread_out(self, name: str) -> Array:
        """At a few places from all over."""
        return self.at(name, slice(None, None, self.length(name) // _SAMPLE + 1))


class Records:
    """One for each call, in order; None if it gave no outputs. `fixed` has every variable at its median."""

    def __init__(self, layout: Layout, fixed: Arrays, is_coarse: bool) -> None:
        self.layout, self._fixed, self._is_coarse = layout, fixed, is_coarse
        self.each: list[Arrays | None] = []
        self.dropped: dict[str, str] = {}
        """The learnt quantities that cannot be held, and why."""
        self.labels: Arrays = {}
        """The first call's arrays that say where each place lies."""
        self.worst: dict[int, dict[str, Worst]] = {}
        """Once its mesh has changed: by call and by peak, where that was."""
        self.unread: list[Arrays] = []
        """For each call, the arrays that are not among its learnt quantities."""
        self._as_learnt = {str(own.steps[0]): name for name, own in layout.learnt.items() if len(own.steps) == 1}
        self._stored = {name for formula in layout.learnt.values() for name in formula.names if name not in fixed}
        self._lengths: dict[str, int] = {}
        self._first: Arrays = {}
        self._held = self._held_unread = 0

    def add(self, outputs: Arrays | None) -> None:
        record = self._record(outputs) if outputs else None
        self.each.append(record)
        self.unread.append(self._unread(outputs) if outputs and record is not None else {})
        if outputs is None or record is None:
            return
        if not self._lengths:
            self.labels = {name: x.copy() for name, x in outputs.items() if name.rpartition(".")[2] in PLACE_PARTS}
        self._held += sum(map(_as_singles, record.values()))
        for name, values in list(record.items()):
            if self._lengths.setdefault(name, len(values)) != len(values):
                self._drop(name, RAGGED)
        if RAGGED in self.dropped.values():
            self.worst[len(self.each) - 1] = worst_places(self.layout, self._values(outputs), outputs)
        while self._held > MOST_NUMBERS and record:
            self._drop(max(record, key=self._lengths.__getitem__), TOO_LARGE)

    def table(self, rows: Array) -> Table:
        """Of these calls, with the unread arrays that all of them have at one length."""
        first, *others = ({(name, len(x)) for name, x in self.unread[row].items()} for row in rows)
        names = sorted(name for name, _ in first.intersection(*others))
        return Table([(self.each[row] or {}) | {name: self.unread[row][name] for name in names} for row in rows])

    def held_as(self, row: Arrays) -> dict[str, str]:
        """For each stored array in a row of such a table, its name there."""
        learnt = {stored: name for stored, name in self._as_learnt.items() if name in row}
        return {name: name for name in row if name not in self.layout.learnt} | learnt

    def _unread(self, outputs: Arrays) -> Arrays:
        """Each place is taken at the instant at which its output is largest."""
        names = [name for name in outputs if name not in self._as_learnt and part_of(name) not in PLACE_PARTS]
        self._held_unread += sum(outputs[name].size for name in names)
        if self._is_coarse or self._held_unread > _MOST_UNREAD:
            return {}
        parts, sizes = {name: np.clip(by_instant(outputs, name), -_LARGEST, _LARGEST) for name in names}, Arrays()
        for name, values in parts.items():
            sizes[output_of(name)] = sizes.get(output_of(name), 0) + values**2 if len(values) > 1 else values
        each = (
            (name, np.take_along_axis(x, sizes[output_of(name)].argmax(axis=0)[None], 0) if len(x) > 1 else x)
            for name, x in parts.items()
        )
        return {name: x[0].astype(np.float32) for name, x in each if np.isfinite(x).all()}

    def _values(self, outputs: Arrays) -> Arrays:
        return self._fixed | {name: by_instant(outputs, name) for name in self._stored if name in outputs}

    def _record(self, outputs: Arrays) -> Arrays | None:
        values = self._values(outputs)
        try:
            learnt = {name: each(values) for name, each in self.layout.learnt.items() if name not in self.dropped}
        except KeyError:  # a call that was stored or told with its peak alone
            return None
        if self._is_coarse or any(len(x) > 1 for x in learnt.values()):
            self._keep_what_governs(learnt)
        if not all(np.isfinite(x).all() for x in learnt.values()):
            return None
        return {name: self._compact(name, np.clip(x[-1], -_LARGEST, _LARGEST)) for name, x in learnt.items()}

    def _compact(self, name: str, x: Array) -> Array:
        """In single floats, unless it changes only in its late digits, as a node's map coordinate does."""
        first = self._first.setdefault(name, x)
        is_fine = len(x) == len(first) and np.abs(x - first).max(initial=0) < _FINE * np.abs(x).max(initial=0)
        return x if is_fine else x.astype(np.float32)

    def _keep_what_governs(self, learnt: Arrays) -> None:
        """Under each peak: each place's worst instant, or in a coarse layout only the worst place's."""
        values = self._fixed | learnt
        for _, reduction, inner in self.layout.reduce(values):
            usage = np.nan_to_num(reduction.sign * inner, nan=-np.inf)
            instants, worst = usage.argmax(axis=0), usage.max(axis=0).argmax()
            for own in self.layout.learnt_in(reduction.inner) if reduction.operation.is_peak else ():
                each = np.broadcast_to(values[own], inner.shape)
                places = np.arange(each.shape[1]) if values[own].shape[1] > 1 and not self._is_coarse else [worst]
                learnt[own] = each[instants[places], places][None]

    def _drop(self, name: str, why: str) -> None:
        self.dropped[name] = why
        self._held -= sum(_as_singles(record.pop(name)) for record in self.each if record and name in record)


def _as_singles(x: Array) -> int:
    """How many single floats would take its room."""
    return x.nbytes // 4
