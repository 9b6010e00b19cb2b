"""Units, sources and descriptions, which are only shown."""

from collections.abc import Collection, Mapping
from typing import Any

from pfail.common.errors import InputError, brief, suggest
from pfail.common.expression import canonical

KINDS_OF_LABEL = ("units", "sources", "descriptions")


def checked_labels(kind: str, given: Any, known: Collection[str] | None) -> dict[str, str]:
    """`known` is None where the solver's outputs cannot be known before a call."""
    if not isinstance(given, Mapping | None) or not all(isinstance(x, str) for x in (given or {}).values()):
        raise InputError(f'{kind} maps names to text, as {{"E": "GPa"}}, not {brief(given)}.')
    labels = {canonical(str(name)): text.strip() for name, text in (given or {}).items()}
    for name in labels:
        if known is not None and name not in known:
            raise InputError(
                f"{kind} names {brief(name)}, which is no variable, output or check. {suggest(name, sorted(known))}"
            )
    return labels
