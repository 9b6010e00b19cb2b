"""An output that is read by a rule: from a result file, a mesh file or a table of numbers."""

import os
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError, as_path
from pfail.problem.solver import Readout
from pfail.solvers.external import CallFailed
from pfail.solvers.results import reading, rst, rules, tables
from pfail.solvers.results.files import SUFFIXES, ResultFiles, as_unreadable
from pfail.solvers.results.gather import Gathered
from pfail.solvers.results.rules import FIELD, Rule
from pfail.solvers.results.tables import TableRule


class RuledOutput:
    """`own_file` is an adapter's result file, which a rule reads unless it names another."""

    KEYS = tuple(dict.fromkeys((*rules.KEYS, *tables.KEYS)))
    is_outside = reads_the_folder = False

    def __init__(self, stated: Mapping[str, Any], own_file: str = "") -> None:
        rest = {key: value for key, value in stated.items() if key != "file"}
        self.rule = TableRule.of(rest) if "columns" in rest else Rule.of(rest)
        self._is_named = "file" in stated
        if not self._is_named and not (own_file and isinstance(self.rule, Rule) and self.rule.key != FIELD):
            raise InputError('It does not say where its values are. Add the file, as file = "job.out".')
        self.file = os.fspath(as_path("The output's file", stated.get("file", own_file))).replace("\\", "/")
        if os.path.isabs(self.file) or ".." in Path(self.file).parts:
            raise InputError(f"{self.file} lies outside the call's folder. Have the solver write where it runs.")
        if isinstance(self.rule, Rule) and self.rule.at:
            raise InputError("Only calculix takes at. Leave it out, and every place in the results is read.")
        if isinstance(self.rule, Rule) and self._is_named and self._is_a_mesh != (self.rule.key == FIELD):
            raise InputError(
                f"A quantity such as displacement is read from {', '.join(SUFFIXES)}. For a mesh file, write "
                'field = "NAME". For a table of numbers, write columns = "all".'
            )

    @property
    def _is_a_mesh(self) -> bool:
        return self._is_named and isinstance(self.rule, Rule) and Path(self.file).suffix.lower() not in SUFFIXES

    def identity(self) -> object:
        return self.file, [x.tolist() if isinstance(x, np.ndarray) else x for x in astuple(self.rule)]

    def load(self) -> None:
        return None

    def readout(self) -> Readout:
        return self.rule.readout(has_instants=self.rule.over != "time" and not self._is_a_mesh)

    def in_words(self, is_its_peak: bool) -> str:
        where = f", from {self.file}" if self._is_named else ""
        return self.rule.in_words() + where + (self.rule.peak_in_words() if is_its_peak else "")

    def require_its_library(self) -> None:
        """Before any call is paid for."""
        if Path(self.file).suffix.lower() in (".rst", ".rth"):
            rst.require_reader()

    def add_to(self, gathered: Gathered, name: str, files: ResultFiles) -> None:
        if isinstance(self.rule, TableRule):
            instants = self.rule.instants(files.folder / self.file, files.layouts.get(os.path.normpath(self.file)))
        else:
            instants = reading.instants(self.rule, files.results(self.file))
        with as_unreadable(self.file):
            gathered.add(name, self.readout(), self.rule.over == "time", instants)
        if not np.isfinite(gathered.peaks[-1]):
            raise CallFailed(f"{self.file} has a value that is not a finite number")
