"""Rules that find a response among a call's files."""

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, as_path, brief, located, one_of, suggest
from pfail.common.text import decode
from pfail.common.types import Arrays
from pfail.identity.dependencies import Footprint
from pfail.problem.functions import fault_of
from pfail.problem.outputs import as_arrays
from pfail.solvers import endings
from pfail.solvers.external import CallFailed, printed_to
from pfail.solvers.folder_scripts import STDERR, STDOUT
from pfail.solvers.shared_output import Earlier
from pfail.solvers.sources import SourceFile

_FORTRAN = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{1,3}))?")
_REST_OF_A_NUMBER = re.compile(r"[0-9]|\.[0-9]|[eEdDqQ][-+]?[0-9]|[-+][0-9]{1,3}(?![0-9.])")
_START_OF_A_NUMBER = re.compile(r"(?<![0-9.eEdD+-])[-+]?[0-9]+\.?[0-9]*\Z|(?<![^\s=:])-\Z")
_WITH_SEPARATORS = re.compile(
    r"(?<![0-9.,])(?:[0-9]{1,3}(?:[,'][0-9]{3})+(?:\.[0-9]*)?|[0-9]+,[0-9]+)(?![0-9.]|,[-+0-9])"
)


def fortran_float(text: str) -> float:
    """Also 1.5D+03; and 1.5-103 or 1.5+02, whose exponents have no letter."""
    match = _FORTRAN.fullmatch(text.strip())
    if not match or (match[3] and "." not in match[1]):
        raise CallFailed(f"it gave {brief(text.strip())} where a number should be")
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def by_name(output: Any, keys: tuple[str, ...]) -> dict[str, Mapping[str, Any]]:
    """One rule under the name "", or several under their own."""
    if not isinstance(output, Mapping) or not output:
        raise InputError(f"output must be a table with some of the keys {', '.join(keys)}, not {brief(output)}.")
    has_names = all(isinstance(rule, Mapping) for rule in output.values())
    rules: dict[str, Mapping[str, Any]] = {
        name: dict(rule) for name, rule in (output if has_names else {"": output}).items()
    }
    for key in (key for rule in rules.values() for key in rule):
        if key not in keys:
            raise InputError(f"output has no key {brief(key)}. {suggest(key, keys)}")
    return rules


def in_the_output(name: str) -> AbstractContextManager[None]:
    return located(name and f"The output '{name}'")


def in_words(rule: Mapping[str, Any]) -> str:
    how = ", ".join(f"{key} = {value}" for key, value in rule.items() if key != "file")
    return f"From {rule.get('file', 'what the program prints')}" + (f", with {how}" if how else "")


def one_number(found: Any) -> float:
    try:
        return float(found)
    except (TypeError, ValueError, OverflowError):
        hint = "; for arrays, state checks in place of a capacity" if hasattr(found, "__len__") else ""
        raise CallFailed(f"it gave {brief(found)} where a number should be{hint}") from None


def named_arrays(found: Any, unnamed: str) -> Arrays:
    try:
        return {name: values[0] for name, values in as_arrays(found, None, unnamed).items()}
    except TypeError as error:
        raise CallFailed(str(error)) from None


class Output:
    """The last match of `pattern`, the value at the dotted path `json`, or what the function `python` returns."""

    KEYS = ("file", "pattern", "json", "python", "matches")

    def __init__(self, rule: Mapping[str, Any], folder: Path) -> None:
        kinds = [key for key in self.KEYS[1:4] if key in rule]
        if len(kinds) != 1 or not all(
            isinstance(value, str) or key == "python" and callable(value) for key, value in rule.items()
        ):
            raise InputError(
                "output needs exactly one of pattern, json and python, each as text, and may name a file. "
                "Or give a file, with columns, a field or a quantity such as displacement."
            )
        self.file, self._kind, self._rule = rule.get("file", STDOUT), kinds[0], rule[kinds[0]]
        one_of("matches", rule.get("matches", "last"), ("last", "all") if self._kind == "pattern" else ("last",))
        self._takes_all = rule.get("matches") == "all"
        as_path("The output's file", self.file)
        self.reads_the_folder = self._kind == "python" and self.file == STDOUT
        self.is_outside = os.path.isabs(self.file) or ".." in Path(self.file).parts
        if self._kind == "python" and isinstance(self._rule, str):
            self._rule = SourceFile(self._rule, folder)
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
        rule = self._rule.identity() if isinstance(self._rule, SourceFile) else self._rule
        return self.file, self._kind, rule, *(["all"] if self._takes_all else [])

    def load(self) -> tuple[Callable[[Path], Any], Footprint] | None:
        """Its function, if it has one, and what loading that depended on."""
        if self._kind != "python":
            return None
        return self._rule.load() if isinstance(self._rule, SourceFile) else (self._rule, Footprint())

    def read(
        self,
        folder: Path,
        earlier: Earlier | None,
        reader: Callable[[Path], Any] | None,
        usual: endings.UsualEnding | None,
    ) -> Any:
        """A number, an array, or several by name. `usual` is None where the user has said how to tell a good run."""
        path = folder / self.file
        if not (path.is_file() or self.reads_the_folder):
            raise CallFailed(f"it wrote no file {self.file}")
        if reader:
            try:
                return reader(folder if self.file == STDOUT else path)
            except (Exception, SystemExit) as error:
                fault = fault_of(error)
                raise CallFailed(f"its reader raised {fault.message}", fault.fatal, False, fault.divergence) from None
        if self._kind == "json":
            return self._lookup(decode(path.read_bytes()))
        text = decode(earlier.new_part(path.read_bytes()) if earlier else path.read_bytes())
        matches = list(re.finditer(self._rule, text, re.MULTILINE))
        every = [self._number(text, match) for match in matches] if self._takes_all else []
        if not matches:
            raise CallFailed(f"nothing in {self.file} matches the pattern '{self._rule[:80]}'")
        last = matches[-1]
        value = self._number(text, last)
        endings.require_last_value(text, last, self._rule)
        if usual:
            endings.require_no_trouble(text, last)
            usual.require(text, matches, printed_to(folder / STDERR))
        return every if self._takes_all else value

    def _number(self, text: str, last: re.Match[str]) -> float:
        group = last.re.groups
        found, end = last[group] or "", last.end(group)
        if _REST_OF_A_NUMBER.match(text, end):
            whole = text[last.start(group) : end + 8].split()[0]
            raise CallFailed(
                f"the pattern takes only {brief(found)} of the number {whole}, so write its group as (\\S+)", fatal=True
            )
        start = last.start(group)
        head = _START_OF_A_NUMBER.search(text, max(start - 40, 0), start) if re.match(r"[0-9.]", found) else None
        if head and not (head[0].endswith("-") and "-" in self._rule.partition("(")[0]):
            raise CallFailed(
                f"the pattern takes only {brief(found)} of the number {head[0].strip(' =:') + found}, so write its "
                "group as (\\S+)",
                fatal=True,
            )
        for number in _WITH_SEPARATORS.finditer(text, text.rfind("\n", 0, start) + 1, end + 64):
            if (
                number.start() < last.start() == start < number.end()
                or number.start() < last.end() == end < number.end()
            ):
                raise CallFailed(
                    f"the pattern takes only {brief(found)} of {number[0]}, which may be one number. Have it printed "
                    "with no separators; or if the comma parts two numbers, put it in the pattern",
                    fatal=True,
                )
        return fortran_float(found.rstrip(",;"))

    def _lookup(self, text: str) -> Any:
        try:
            value = json.loads(text)
            whole = isinstance(value, dict) and self._rule in value
            for key in [self._rule] if whole else re.findall(r"[^.\[\]]+", self._rule):
                value = value[int(key)] if isinstance(value, list) else value[key]
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise CallFailed(
                f"{self.file} has no JSON value at '{self._rule}' ({type(error).__name__}: {error})"
            ) from None
        if isinstance(value, list | dict):
            return value
        return float(value) if isinstance(value, int | float) and abs(value) < 1e308 else fortran_float(str(value))
