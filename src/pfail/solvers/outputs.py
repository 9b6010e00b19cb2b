"""Rules that find a response among a call's files."""

import collections
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pfail.core.errors import InputError, brief, suggest
from pfail.core.functions import explain
from pfail.core.text import decode
from pfail.solvers.external import STDOUT, CallFailed
from pfail.solvers.sources import SourceFile

_FORTRAN = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{3}))?")
_REST_OF_A_NUMBER = re.compile(r"[0-9]|\.[0-9]|[eEdDqQ][-+]?[0-9]|[-+][0-9]{3}(?![0-9.])")


def fortran_float(text: str) -> float:
    """Also 1.5D+03, and 1.5-103, where a three-digit exponent has pushed out its letter."""
    if not (match := _FORTRAN.fullmatch(text.strip())):
        raise CallFailed(f"it gave {brief(text.strip())} where a number should be")
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def by_name(output: Any, keys: tuple[str, ...]) -> dict[str, Mapping[str, Any]]:
    """One rule under the name "", or several under their own."""
    if not isinstance(output, Mapping) or not output:
        raise InputError(f"output must be a table with some of the keys {', '.join(keys)}, not {brief(output)}.")
    rules = dict(output) if all(isinstance(rule, Mapping) for rule in output.values()) else {"": output}
    for key in (key for rule in rules.values() for key in rule):
        if key not in keys:
            raise InputError(f"output has no key {brief(key)}. {suggest(key, keys)}")
    return rules


class Output:
    """The last match of `pattern`, the value at the dotted path `json`, or what the function `python` returns."""

    KEYS = ("file", "pattern", "json", "python")

    def __init__(self, rule: Mapping[str, Any], folder: Path) -> None:
        kinds = [key for key in self.KEYS[1:] if key in rule]
        if len(kinds) != 1 or not all(
            isinstance(value, str) or key == "python" and callable(value) for key, value in rule.items()
        ):
            raise InputError("output needs exactly one of pattern, json and python, each as text, and may name a file.")
        self.file, self._kind, self._rule = rule.get("file", STDOUT), kinds[0], rule[kinds[0]]
        if self._kind == "python" and isinstance(self._rule, str):
            self._rule = SourceFile(self._rule, folder)
            self._rule.function()
        if self._kind == "pattern":
            try:
                groups = re.compile(self._rule).groups
            except (re.error, RecursionError, OverflowError) as error:
                raise InputError(
                    f"The pattern {brief(self._rule)} is not a regular expression ({error}). Correct it."
                ) from None
            if groups > 1:
                raise InputError(
                    f"The pattern {brief(self._rule)} has {groups} groups. Keep one, and write the rest as (?:...)."
                )

    def identity(self) -> object:
        return self.file, self._kind, self._rule.identity() if isinstance(self._rule, SourceFile) else self._rule

    def read(self, folder: Path) -> float:
        if self._kind == "python":
            reader: Callable[[Path], Any] = self._rule.function() if isinstance(self._rule, SourceFile) else self._rule
            try:
                return float(reader(folder if self.file == STDOUT else folder / self.file))
            except Exception as error:
                raise CallFailed(f"its reader raised {explain(error)}") from None
        if not (folder / self.file).is_file():
            raise CallFailed(f"it wrote no file {self.file}")
        text = decode((folder / self.file).read_bytes())
        return self._match(text) if self._kind == "pattern" else self._lookup(text)

    def _match(self, text: str) -> float:
        last = collections.deque(re.finditer(self._rule, text, re.MULTILINE), maxlen=1)
        if not last:
            raise CallFailed(f"nothing in {self.file} matches the pattern '{self._rule[:80]}'")
        group = last[0].re.groups
        found, end = last[0][group] or "", last[0].end(group)
        if _REST_OF_A_NUMBER.match(text, end):
            whole = text[last[0].start(group) : end + 8].split()[0]
            raise CallFailed(
                f"the pattern takes only {brief(found)} of the number {whole}, so write its group as (\\S+)", fatal=True
            )
        return fortran_float(found.rstrip(",;"))

    def _lookup(self, text: str) -> float:
        try:
            value = json.loads(text)
            whole = isinstance(value, dict) and self._rule in value
            for key in [self._rule] if whole else re.findall(r"[^.\[\]]+", self._rule):
                value = value[int(key)] if isinstance(value, list) else value[key]
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise CallFailed(
                f"{self.file} has no JSON value at '{self._rule}' ({type(error).__name__}: {error})"
            ) from None
        return float(value) if isinstance(value, int | float) else fortran_float(str(value))
