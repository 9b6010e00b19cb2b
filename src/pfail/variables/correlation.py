"""Correlations of physical variables, as correlations of their normal scores (the Nataf map)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pfail.common.errors import InputError, brief, real, suggest
from pfail.common.expression import canonical
from pfail.common.types import Array
from pfail.variables.distribution import Distribution

MAX_GROUP = 5_000
_SCORES = np.linspace(-16, 16, 1601)
_DENSITY = np.exp(-0.5 * _SCORES**2)
Member = tuple[str, int]
"""A variable's name, and the index within it if it is sized."""


@dataclass(frozen=True)
class Group:
    """Variables linked by correlations, and the correlation matrix of their normal scores."""

    members: list[Member]
    matrix: Array


def correlated_groups(variables: Mapping[str, Distribution | float], pearson: Any, rank: Any) -> list[Group]:
    pairs: dict[frozenset[Member], float] = {}
    stated: dict[frozenset[Member], tuple[bool, float]] = {}
    series: dict[tuple[str, bool], Array] = {}
    for is_rank, rows in ((False, pearson), (True, rank)):
        for first, second, value in _rows(rows):
            a, b = member(first, variables), member(second, variables)
            label = f"The correlation of {first} and {second}"
            rho = real(label, value, -1, 1)
            if a == b:
                raise InputError(f"{label} names one variable twice. Name two different ones.")
            if stated.setdefault(frozenset((a, b)), (is_rank, rho)) != (is_rank, rho):
                raise InputError(f"{label} is given twice, differently. Keep one.")
            both = {name: own for name, _ in (a, b) if isinstance(own := variables[name], Distribution)}
            if not (rho and a[0] in both and b[0] in both):
                continue
            if is_rank and not any(own.has_steps for own in both.values()):
                pairs[frozenset((a, b))] = 2 * math.sin(math.pi * rho / 6)
                continue
            for name, own in both.items():
                if (name, is_rank) not in series:
                    series[name, is_rank] = _hermite(_ranks(own) if is_rank else _standardised(name, own))
            pairs[frozenset((a, b))] = _nataf(label, rho, series[a[0], is_rank] * series[b[0], is_rank], is_rank)
    return _groups(pairs)


def _rows(rows: Any) -> list[Sequence[Any]]:
    rows = [] if rows is None else rows
    for row in rows if isinstance(rows, list | tuple) else [rows]:
        if not isinstance(row, list | tuple) or len(row) != 3:
            raise InputError(f'A correlation is two names and a number, as ["E", "A", 0.3], not {brief(row)}.')
    return list(rows)


def member(label: object, variables: Mapping[str, Distribution | float]) -> Member:
    name, bracket, index = canonical(str(label)).strip().removesuffix("]").partition("[")
    if name not in variables:
        raise InputError(f"A correlation names {brief(label)}, which is not a variable. {suggest(name, variables)}")
    distribution = variables[name]
    size = distribution.size if isinstance(distribution, Distribution) else None
    if isinstance(distribution, Distribution) and distribution.conditional:
        raise InputError(f"'{name}' is conditional, so it cannot have a correlation too. Put that in its parameters.")
    if isinstance(distribution, Distribution) and distribution.is_block:
        raise InputError(f"'{name}' is a field, or a predictive fit with a size, so it cannot have a correlation too.")
    if size is None and not bracket:
        return name, 0
    if size is None or not (index.isdecimal() and len(index) < 9 and int(index) < size):
        choices = f"one of {name}[0] to {name}[{size - 1}]" if size else name
        raise InputError(f"A correlation names {brief(label)}, which is not a single variable. Write {choices}.")
    return name, int(index)


def _standardised(name: str, distribution: Distribution) -> Array:
    mean, std = distribution.moments
    if not math.isfinite(std):
        raise InputError(f"'{name}' has no finite variance, so no Pearson correlation. Use rank_correlation.")
    return (distribution.from_standard(_SCORES) - mean) / std


def _ranks(distribution: Distribution) -> Array:
    """Standardised. Equal values share the middle of their ranks, as in Spearman's coefficient."""
    ties = np.unique(distribution.from_standard(_SCORES), return_inverse=True)[1]
    shares = np.bincount(ties, _DENSITY) / _DENSITY.sum()
    ranks = np.cumsum(shares) - shares / 2 - 0.5
    return ranks[ties] / math.sqrt(shares @ ranks**2 + 1e-300)


def _hermite(x: Array) -> Array:
    """The coefficients of a function of the score on orthonormal Hermite polynomials, from degree 1."""
    weighted = np.where(np.isfinite(x), x, 0) * _DENSITY / _DENSITY.sum()
    previous, current, terms = np.ones_like(_SCORES), _SCORES, []
    for degree in range(1, 61):
        terms.append(weighted @ current)
        previous, current = current, (_SCORES * current - math.sqrt(degree) * previous) / math.sqrt(degree + 1)
    return np.array(terms)


def _nataf(label: str, rho: float, products: Array, is_rank: bool) -> float:
    """By Mehler's formula, the Pearson correlation is a power series in that of the scores."""
    degrees = np.arange(1, len(products) + 1)

    def pearson(normal: float) -> float:
        return float(products @ normal**degrees)

    if not pearson(-1) < rho < pearson(1):
        raise InputError(
            f"{label} cannot be {rho:g}: their distributions allow only {pearson(-1):.3f} to {pearson(1):.3f}. "
            f"Give a value in that range{'' if is_rank else ', or use rank_correlation'}."
        )
    return scipy.optimize.brentq(lambda normal: pearson(normal) - rho, -1, 1, xtol=1e-14)


def _groups(pairs: dict[frozenset[Member], float]) -> list[Group]:
    links: dict[Member, dict[Member, float]] = {}
    for (a, b), rho in ((sorted(pair), rho) for pair, rho in pairs.items()):
        links.setdefault(a, {})[b] = links.setdefault(b, {})[a] = rho
    groups: list[Group] = []
    seen: set[Member] = set()
    for start in sorted(links):
        if start in seen:
            continue
        members = [start]
        seen.add(start)
        for own in members:
            new = sorted(links[own].keys() - seen)
            members.extend(new)
            seen.update(new)
        if len(members) > MAX_GROUP:
            raise InputError(f"{len(members):,} variables are linked by correlations; the limit is {MAX_GROUP:,}.")
        place, matrix = {own: i for i, own in enumerate(members)}, np.eye(len(members))
        for own, i in place.items():
            matrix[i, [place[other] for other in links[own]]] = list(links[own].values())
        _require_possible(members, matrix)
        groups.append(Group(members, matrix))
    return groups


def _require_possible(members: list[Member], matrix: Array) -> None:
    try:
        np.linalg.cholesky(matrix - 1e-12 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        worst = np.abs(np.linalg.eigh(matrix)[1][:, 0])
        names = dict.fromkeys(members[i][0] for i in np.argsort(-worst)[:12] if worst[i] > 0.05 * worst.max())
        raise InputError(
            f"The correlations among {', '.join(sorted(names))} cannot all hold at once (their matrix is not "
            "positive definite). Weaken one of them, or state the pairs that are missing, which count as 0."
        ) from None
