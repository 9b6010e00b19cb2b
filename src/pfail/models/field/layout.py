"""Takes demands apart: into the outputs that are learnt, and the arithmetic that is done on their predictions."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from pfail.common.expression import CONSTANTS
from pfail.common.formula import SMALLEST, Formula, Operation
from pfail.common.indexing import Element
from pfail.common.types import Array, Arrays


class Reduction(NamedTuple):
    """One number from the array `inner`, such as its peak."""

    inner: Formula
    operation: Operation

    @property
    def sign(self) -> float:
        """By which `inner` is multiplied so that its largest value governs."""
        return -1.0 if self.operation.function is SMALLEST else 1.0


class _Node(NamedTuple):
    whole: Formula  # over the stored outputs and the variables
    cut: Formula  # over learnt quantities, reductions and the variables
    reads_outputs: bool
    is_random: bool  # whether it reads a random variable
    is_reshaped: bool = False  # whether its values no longer lie at the places of what it reads


class Layout:
    """Each learnt quantity is a stored array, or a total of some.

    In a coarse layout it is instead as much of a demand as reads no random variable. Where each peak picks its own
    place or instant from what is stored, peaks are kept `apart`: no two read the same learnt quantity.
    """

    def __init__(
        self,
        demands: Mapping[int, Formula],
        variables: Collection[str],
        random: Collection[str],
        is_coarse: bool,
        apart: bool,
    ) -> None:
        self._variables, self._random, self._is_coarse = variables, random, is_coarse
        self._is_apart = apart
        self._names: dict[object, str] = {}
        self.learnt: dict[str, Formula] = {}
        self.reductions: dict[str, Reduction] = {}
        """Each after those that it reads."""
        self.tops = {mode: demand.fold(self._leaf, self._apply).cut for mode, demand in demands.items()}
        needed = self.behind(self.tops)
        self.learnt = {name: formula for name, formula in self.learnt.items() if name in needed}
        self.reductions = {name: reduction for name, reduction in self.reductions.items() if name in needed}

    def behind(self, modes: Iterable[int]) -> set[str]:
        """Every name that these modes read, directly or through a reduction."""
        needed: set[str] = set()
        waiting = [name for mode in modes for name in self.tops[mode].names]
        while waiting:
            name = waiting.pop()
            if name not in needed and name in self.reductions:
                waiting += self.reductions[name].inner.names
            needed.add(name)
        return needed

    def reduce(self, values: Arrays) -> Iterator[tuple[str, Reduction, Array]]:
        """Each reduction that one call's `values` allow, with its inner array."""
        values = dict(values)
        for name, reduction in self.reductions.items():
            if all(own in values or own in CONSTANTS for own in reduction.inner.names):
                inner = reduction.inner(values)
                values[name] = reduction.operation.function(inner)
                yield name, reduction, inner

    def demands(self, mode: int, values: Arrays) -> Array:
        """From one call's learnt quantities and variables."""
        reduced = {name: reduction.operation.function(inner) for name, reduction, inner in self.reduce(values)}
        return self.tops[mode](values | reduced)

    def learnt_in(self, formula: Formula) -> list[str]:
        return [name for name in formula.names if name in self.learnt]

    def learnt_only_in_peaks(self, modes: Collection[int]) -> list[str]:
        """The learnt quantities that these modes read in no other way, and with no index."""
        needed = self.behind(modes)
        otherwise = {name for mode in modes for name in self.tops[mode].names}
        for inner, operation in self.reductions.values():
            otherwise.update(inner.indexed if operation.is_peak else inner.names)
        return [name for name in self.learnt if name in needed and name not in otherwise]

    def output_of(self, learnt: str) -> str:
        """The first stored array behind a learnt quantity."""
        return next(name for name in self.learnt[learnt].names if name not in self._variables and name not in CONSTANTS)

    def _leaf(self, step: Array | str) -> _Node:
        formula = Formula([step])
        if isinstance(step, str) and step not in self._variables and step not in CONSTANTS:
            return self._learn(formula)
        is_a_list = not isinstance(step, str) and step.size > 1
        return _Node(formula, formula, False, isinstance(step, str) and step in self._random, is_a_list)

    def _apply(self, operation: Operation, parts: list[_Node]) -> _Node:
        if operation.is_peak and parts[0].is_reshaped:  # it needs every value, as a total does
            whole, cut = (Formula.of(operation.function, own) for own in (parts[0].whole, parts[0].cut))
            operation, parts = Operation(Element(0), 1), [parts[0]._replace(whole=whole, cut=cut)]
        whole = Formula.of(operation.function, *(part.whole for part in parts))
        reads_outputs, is_random = any(part.reads_outputs for part in parts), any(part.is_random for part in parts)
        is_reshaped = operation.reshapes or any(part.is_reshaped for part in parts)
        if reads_outputs and not is_random and (self._is_coarse or operation.is_total):
            return self._learn(whole)._replace(is_reshaped=is_reshaped and not operation.is_total)
        if operation.is_peak or operation.is_total:
            name = self._name(whole)
            own = {x: f"{x} in {name}" for x in self.learnt_in(parts[0].cut)} if self._is_apart else {}
            self.learnt |= {copy: self.learnt[x] for x, copy in own.items()}
            self.reductions[name] = Reduction(parts[0].cut.renamed(lambda x: own.get(x, x)), operation)
            return _Node(whole, Formula([name]), reads_outputs, is_random)
        cut = Formula.of(operation.function, *(part.cut for part in parts))
        return _Node(whole, cut, reads_outputs, is_random, is_reshaped)

    def _learn(self, whole: Formula) -> _Node:
        name = self._name(whole)
        self.learnt[name] = whole
        return _Node(whole, Formula([name]), True, False)

    def _name(self, whole: Formula) -> str:
        return self._names.setdefault(whole.key(), f"part {len(self._names)}")
