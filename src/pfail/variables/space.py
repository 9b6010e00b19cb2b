"""The map from independent standard normals to the physical variables."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, located, real
from pfail.common.expression import canonical
from pfail.common.types import Array, Arrays, Inputs
from pfail.variables.constant_array import ConstantArray
from pfail.variables.copula import Copula
from pfail.variables.correlation import Group, Member, correlated_groups, member
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import MAX_VARIABLES, Distribution
from pfail.variables.families import SciPy
from pfail.variables.field import Field
from pfail.variables.times import with_time

_STEP = 1e-4  # in standard space, for a copula's slopes
LISTED_POINTS = 2000  # of a field, at a design point


def checked_variables(variables: Mapping[str, Any], time: Any = None) -> dict[str, Distribution | float]:
    """The user's variables as distributions and plain constants."""
    if not isinstance(variables, Mapping) or not variables:
        raise InputError('variables must map names to distributions, as {"E": pf.Normal(mean=1, std=0.1)}.')
    checked: dict[str, Distribution | float] = {}
    for written, value in variables.items():
        name = canonical(str(written))
        if not isinstance(written, str) or not name.isidentifier():
            raise InputError(f"{brief(written)} cannot name a variable. Use letters, digits and _, a letter first.")
        if name in checked:
            raise InputError(f"The variable '{name}' is given twice. Rename one.")
        with located(f"Variable '{name}'"):
            checked[name] = _as_variable(value)
    checked = with_time(checked, time)
    total = sum(
        1 if isinstance(distribution, Field) else getattr(distribution, "size", None) or 1
        for distribution in checked.values()
    )
    if total > MAX_VARIABLES:
        raise InputError(f"The problem has {total:,} variables; the limit is {MAX_VARIABLES:,}.")
    return checked


def _as_variable(value: Any) -> Distribution | float:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, list | tuple | range) or np.ndim(value) == 1:
        return ConstantArray(value)
    if hasattr(value, "pmf") and hasattr(value, "dist"):
        return Discrete.of_scipy(value)
    return real("A constant", value) if isinstance(value, int | float | np.number) else SciPy(value)


def is_random(distribution: Distribution | float) -> bool:
    return isinstance(distribution, Distribution) and distribution.constant is None


def _checked_copulas(given: Any) -> list[Copula]:
    copulas = [given] if isinstance(given, Copula) else [] if given is None else given
    if not isinstance(copulas, list | tuple) or not all(isinstance(each, Copula) for each in copulas):
        raise InputError(f'copulas is a list, as [pf.Copula("frank", ["a", "b"], tau=0.5)], not {brief(copulas)}.')
    return list(copulas)


def _part_along(u: Array, directions: Array) -> Array:
    """The projection of each row on the span of these columns."""
    basis = np.linalg.qr(directions)[0]
    return u @ basis @ basis.T


class Space:
    """Standard space, with the response's columns first, so that S depends on `u[:, :response_dim]` alone.

    Variables that neither side needs get no column: leaving them out of a Gaussian copula is exact.
    """

    def __init__(
        self,
        variables: dict[str, Distribution | float],
        response: Collection[str],
        capacity: Collection[str],
        correlation: Any = None,
        rank_correlation: Any = None,
        copulas: Any = None,
    ) -> None:
        self.variables = variables
        self._parents = self._find_parents()
        self.variables = variables = self._with_constants_filled_in()
        self.response_names, self.capacity_names = self._with_ancestors(response), self._with_ancestors(capacity)
        self.columns: dict[str, slice] = {}
        self.response_dim = self._add_columns(self.response_names, 0)
        self.dim = self._add_columns(self.capacity_names, self.response_dim)
        self.links = [name for name in self.capacity_names if name in self.columns and self._on_response_side(name)]
        """The variables that keep R from being independent of S."""
        self._factors: list[tuple[Array, Array]] = []
        distributions = {
            name: distribution if is_random(distribution) else 0.0 for name, distribution in variables.items()
        }
        groups = correlated_groups(distributions, correlation, rank_correlation)
        self._copulas: list[tuple[Array, Copula]] = []
        self.copulas = _checked_copulas(copulas)
        taken = {own for group in groups for own in group.members}
        for copula in self.copulas:
            members = self._members(copula, distributions, taken)
            if copula.family == "gaussian":
                groups.append(Group(members, copula.matrix(len(members))))
            else:
                self._join(copula, members)
        for group in groups:
            self._correlate(group)

    @property
    def random(self) -> dict[str, Distribution]:
        return {
            name: distribution
            for name in self.columns
            if isinstance(distribution := self.variables[name], Distribution)
        }

    @property
    def calls_to_try_each_state(self) -> int:
        """In a first design, where one call alone would pass for an outlier. Cases are tried later, near failure."""
        each = (distribution for name, distribution in self.random.items() if self._on_response_side(name))
        return max((2 * len(own.states) for own in each if not own.names_cases), default=0)

    def is_dependent(self, name: str) -> bool:
        own = self.columns[name]
        return any(((own.start <= used) & (used < own.stop)).any() for used, _ in [*self._factors, *self._copulas])

    def spread_out(self, u: Array) -> Array:
        """A first design over the response's columns, moved to where each variable acts."""
        u = u.copy()
        for name, distribution in self.random.items():
            if distribution.has_steps and not distribution.is_block and (own := self.columns[name]).stop <= u.shape[1]:
                u[:, own] = distribution.spread_out(u[:, own])
        return u

    @property
    def labels(self) -> list[str]:
        """A name for each column, such as E or P[2]."""
        return [label for name in self.columns for label in self.labels_of(name)]

    def labels_of(self, name: str) -> list[str]:
        size = getattr(self.variables[name], "size", None)
        return [name] if size is None else [f"{name}[{i}]" for i in range(size)]

    def scores(self, u: Array) -> Array:
        """Each variable's own normal score. `u` may hold the response's columns only."""
        if not (self._factors or self._copulas):
            return u
        z = u.copy()
        for columns, copula in self._copulas:
            own = columns[columns < u.shape[1]]
            z[:, own] = copula.scores(u[:, own])
        for columns, factor in self._factors:
            count = int(np.searchsorted(columns, u.shape[1]))
            z[:, columns[:count]] = u[:, columns[:count]] @ factor[:count, :count].T
        return z

    def from_scores(self, z: Array) -> Array:
        """The inverse of `scores`, for one point or for rows of them."""
        u = np.array(z, ndmin=2)
        for columns, factor in self._factors:
            u[:, columns] = np.linalg.solve(factor, u[:, columns].T).T
        for columns, copula in self._copulas:
            u[:, columns] = copula.from_scores(u[:, columns])
        return u.reshape(z.shape)

    def given(self, u: Array, other: Array, name: str) -> Array:
        """`u` with this variable as it is in `other`, and with the rest drawn given that."""
        directions = np.eye(self.dim)[:, self.columns[name]]
        for columns, factor in self._factors:
            directions[columns] = factor.T @ directions[columns]
        mixed = u + _part_along(other - u, directions)
        for columns, copula, members in self._copulas_of(name):
            mixed[:, columns] = copula.redrawn(other[:, columns], u[:, columns], ~members)
        return mixed

    def redrawn(self, u: Array, other: Array, name: str) -> Array:
        """`u` with only this variable drawn anew, given the rest, from the standard normals `other`."""
        directions = np.eye(self.dim)[:, self.columns[name]]
        for columns, factor in self._factors:
            directions[columns] = np.linalg.solve(factor, directions[columns])
        mixed = u + _part_along(other - u, directions)
        for columns, copula, members in self._copulas_of(name):
            mixed[:, columns] = copula.redrawn(u[:, columns], other[:, columns], members)
        return mixed

    def physical(self, u: Array, names: Iterable[str]) -> Arrays:
        """The values of `names`, which must list each variable after those that it is conditional on."""
        z = self.scores(u)
        values: Arrays = {}
        for name in names:
            distribution = self.variables[name]
            if not isinstance(distribution, Distribution):
                values[name] = np.full(len(u), distribution)
                continue
            own = z[:, self.columns[name]] if name in self.columns else np.zeros((len(u), distribution.width))
            with located(f"Variable '{name}'"):
                values[name] = distribution.from_standard(own if distribution.size else own[:, 0], values)
        return values

    def everything(self, u: Array) -> Arrays:
        needed = {*self.response_names, *self.capacity_names}
        return self.physical(u, (name for name in self.variables if name in needed))

    def some(self, u: Array, names: Collection[str]) -> Arrays:
        """Those of `names`, and of all that they are conditional on."""
        return self.physical(u, self._with_ancestors(names))

    def point(self, u: Array) -> dict[str, Any]:
        """One point as plain numbers by name. Of a large field, only its least and its largest value."""
        values = self.everything(u[None])
        for name, distribution in self.random.items():
            if isinstance(distribution, Field):
                own = distribution.smoothed(u[None, self.columns[name]]) if distribution.is_reduced else values[name]
                values[name] = own if own.size <= LISTED_POINTS else np.array([[own.min(), own.max()]])
        return {name: own[0].tolist() for name, own in values.items()}

    def importance(self, direction: Array, at: Array | None = None) -> dict[str, float]:
        """Each variable's share of a direction in standard space. The shares sum to 1; a sized variable has one.

        With correlations it is the gradient over the variables' own scores, so their order does not matter.
        """
        alpha = self.alpha(direction, at)
        return {name: alpha.get(name, 0.0) ** 2 for name in self.variables}

    def alpha(self, to_safety: Array, at: Array | None = None) -> dict[str, float]:
        """The same shares' roots, positive where a larger value is safer, as in EN 1990."""
        slope = to_safety.astype(float)
        for columns, copula in self._copulas:
            here = np.zeros(len(columns)) if at is None else at[columns]
            z = copula.scores(here + _STEP * np.eye(len(columns) + 1, len(columns), -1))
            slope[columns] = np.linalg.lstsq((z[1:] - z[0]) / _STEP, slope[columns], rcond=None)[0]
        for columns, factor in self._factors:
            slope[columns] = np.linalg.solve(factor.T, slope[columns])
        slope /= np.linalg.norm(slope) or 1.0
        for name, distribution in self.random.items():
            if isinstance(distribution, Field):  # a term's sign says nothing, so it is that of the field's whole move
                moved = distribution.smoothed(
                    np.array([[0.0], [1.0]]) * slope[self.columns[name]][: distribution.leading]
                )
                slope[self.columns[name]] = np.copysign(slope[self.columns[name]], np.diff(moved.sum(axis=1)))
        return {
            name: float(np.copysign(np.linalg.norm(slope[own]), slope[own].sum())) for name, own in self.columns.items()
        }

    def matrix(self, inputs: Inputs, names: Iterable[str]) -> Array:
        """The random ones among `names`, side by side."""
        blocks = [inputs[name] for name in names if name in self.columns]
        return np.column_stack(blocks) if blocks else np.empty((len(next(iter(inputs.values()), [0])), 0))

    def _copulas_of(self, name: str) -> Iterator[tuple[Array, Copula, Array]]:
        """With their columns, and which of those are the variable's."""
        own = self.columns[name]
        for columns, copula in self._copulas:
            members = (own.start <= columns) & (columns < own.stop)
            if members.any():
                yield columns, copula, members

    def _members(self, copula: Copula, distributions: Mapping[str, Any], taken: set[Member]) -> list[Member]:
        labels = [x for name in copula.names for x in (self.labels_of(name) if name in distributions else [name])]
        copula.require_possible(len(labels))
        try:
            members = [member(label, distributions) for label in labels]
        except InputError as error:
            raise InputError(str(error).replace("correlation", "copula")) from None
        for label, own in zip(labels, members, strict=True):
            if own in taken:
                raise InputError(f"'{label}' is in a copula, and in another or a correlation too. Keep one.")
            taken.add(own)
        return members

    def _join(self, copula: Copula, members: list[Member]) -> None:
        """Its columns are the response's first, and on each side by name, whatever order they were given in."""
        used = sorted(
            (not self._on_response_side(name), name, index) for name, index in members if name in self.columns
        )
        if len(used) < 2:
            return
        copula = copula if used[0][1:] == tuple(members[0]) else copula.reversed()
        self._copulas.append((np.array([self.columns[name].start + index for _, name, index in used]), copula))
        if used[0][0] != used[-1][0]:
            self.links += [name for _, name, _ in used]

    def _correlate(self, group: Group) -> None:
        members = enumerate(group.members)
        used = sorted((self.columns[name].start + i, row, name) for row, (name, i) in members if name in self.columns)
        if len(used) < 2:
            return
        columns, rows, names = (list(part) for part in zip(*used, strict=True))
        matrix = group.matrix[np.ix_(rows, rows)]
        self._factors.append((np.array(columns), np.linalg.cholesky(matrix)))
        ours = np.array(columns) < self.response_dim
        crossing = (matrix * (ours[:, None] != ours)).any(axis=1)
        self.links += [name for name, crosses in zip(names, crossing, strict=True) if crosses]

    def _on_response_side(self, name: str) -> bool:
        return self.columns[name].start < self.response_dim

    def _add_columns(self, names: list[str], start: int) -> int:
        for name in names:
            if (
                name not in self.columns
                and isinstance(distribution := self.variables[name], Distribution)
                and is_random(distribution)
            ):
                if distribution.is_block and distribution.conditional:
                    raise InputError(
                        f"'{name}' is a field, so its parameters can use only constants. Multiply it instead."
                    )
                self.columns[name] = slice(start, start + distribution.width)
                start += distribution.width
        return start

    def _find_parents(self) -> dict[str, tuple[str, ...]]:
        parents: dict[str, tuple[str, ...]] = {}
        for name, distribution in self.variables.items():
            with located(f"Variable '{name}'"):
                found = distribution.parents(self.variables) if isinstance(distribution, Distribution) else ()
            if late := [parent for parent in found if parent not in parents]:
                raise InputError(f"Variable '{name}' depends on '{late[0]}', which must be listed before it.")
            parents[name] = found
        return parents

    def _with_constants_filled_in(self) -> dict[str, Distribution | float]:
        """A variable whose parameters read only constants is not conditional."""
        filled = dict(self.variables)
        for name, distribution in self.variables.items():
            parents = {parent: filled[parent] for parent in self._parents[name]}
            if (
                isinstance(distribution, Distribution)
                and parents
                and all(isinstance(x, float) for x in parents.values())
            ):
                with located(f"Variable '{name}'"):
                    filled[name] = distribution.given({parent: np.array([x]) for parent, x in parents.items()})
        return filled

    def _with_ancestors(self, names: Collection[str]) -> list[str]:
        needed = set(names)
        for name in reversed(self.variables):
            if name in needed:
                needed.update(self._parents[name])
        return [name for name in self.variables if name in needed]


def name_in(label: str) -> str:
    """The variable of a label such as P[2]."""
    return label.partition("[")[0]
