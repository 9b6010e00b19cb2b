"""Nastran as a solver."""

import re
import shutil
from pathlib import Path

from pfail.common.errors import InputError, brief
from pfail.problem.divergence import Divergence
from pfail.solvers.adapter import Adapter, in_one_line, text_of
from pfail.solvers.external import CallFailed
from pfail.solvers.nastran import bulk, deck
from pfail.solvers.results import model, op2
from pfail.solvers.results.files import ResultFiles, as_unreadable, existing, read_results
from pfail.solvers.results.model import Results
from pfail.solvers.template import Template

_DECK = "job.bdf"
_ERROR = re.compile(r"(?:\*ERROR|\*\*\* (?:USER|SYSTEM) FATAL MESSAGE).*(?:\n.*){0,2}")
_DIVERGED = re.compile(r"FAIL\w* TO CONVERGE|SOLUTION DIVERGES|MAXIMUM NUMBER OF BISECTIONS|FATAL MESSAGE +4551")
_FINISHED = re.compile(r"END OF JOB|MYSTRAN END")
_IGNORED = re.compile(r"^(?:ECHO: \w+ )?(.*)\n.*WARNING +: PRIOR ENTRY NOT PROCESSED", re.M)
_HELD = re.compile(r"ABS AUTOSPC FORCES +:((?: +\S+){3})")
_VERSION = re.compile(r"(MYSTRAN) Version (\S+)|((?:MSC|NX|SIMCENTER)[ .]NASTRAN) +(?:VERSION +)?(\S+)", re.I)
# Listings and requests that other programs write into decks. None of them can change a number.
_HARMLESS: tuple[str, ...] = (
    "LINE",
    "MAXL",
    "ECHO",
    "GPKE",
    "ESE",
    "EKE",
    "MDLPRM",
    "TIME",
    "DIAG",
    "NASTRAN",
    "INIT",
    "OUTPUT",
)
_HARMLESS += ("INCLUDE",)  # MYSTRAN lists it, after it has read the file
_ROUND_OFF = 1e-4  # of the loads, for a force on a freedom that has no stiffness


class Nastran(Adapter):
    title, result_file = "Nastran", "job.op2"

    def usual_program(self) -> str:
        return "mystran" if shutil.which("mystran") and not shutil.which("nastran") else "nastran"

    def command_line(self, program: list[str]) -> list[str]:
        """MSC's and NX's would return at once, and solve in the background."""
        options = [] if "mystran" in Path(program[0]).name.lower() else ["batch=no", "scr=yes"]
        return [program[0], _DECK, *options, *program[1:]]

    def add_deck(self, written: set[str]) -> dict[str, Path]:
        name, kinds, paths = self.deck_path.name, {rule.kind for rule in self.asked}, list[Path]()
        if unread := kinds & {model.PLASTIC_STRAINS, model.TEMPERATURES}:
            raise InputError(f"pfail reads no {min(unread)} from Nastran. Give that output a reader of your own.")
        text = deck.with_requests(name, deck.read_deck(self.deck_path, not self.before, paths), kinds)
        self.templates[_DECK] = Template(name, text.encode("latin-1"))
        named = self.add_named(deck.includes(text), written, self._add)
        return {_DECK: self.deck_path} | {str(path): path for path in paths[1:]} | named

    def _add(self, name: str, path: Path) -> list[str]:
        text = deck.read_deck(path, False, [], is_bulk=True)
        self.templates[name] = Template(name, text.encode("latin-1"))
        return deck.includes(text)

    def require_finished(self, folder: Path, ending: str | None) -> None:
        log = _log(folder)
        error = _ERROR.search(log)
        if error and _DIVERGED.search(log):
            raise CallFailed(f"Nastran said: {in_one_line(error[0])}", divergence=Divergence())
        for entry in _IGNORED.findall(text_of(folder / "job.ERR")):
            word = re.split(r"[\s,=(*]", entry.strip().upper())[0]
            if not word.startswith(_HARMLESS) and word not in self.allowed:
                fix = f'If that is harmless, add allow = ["{word}"]'
                raise CallFailed(f"MYSTRAN does not know {brief(word)} and would ignore it. {fix}", fatal=True)
        if error or ending or not _FINISHED.search(log):
            self.stopped(folder, ending, error[0] if error else "", log + text_of(folder / "job.log"))

    def _opened(self, folder: Path) -> ResultFiles:
        def read(path: Path) -> Results:
            if path.name != self.result_file:
                return read_results(path)
            with as_unreadable(path.name):
                filled = deck.read_deck(folder / _DECK, True, [])
                results = op2.read(existing(path), *bulk.mesh_of(filled))
                self._require_bending_stresses(filled)
                self._require_every_load_carried(_log(folder), results)
            return results

        found = _VERSION.search(_log(folder)[:20_000])
        return ResultFiles(folder, read, " ".join(filter(None, found.groups())) if found else "")

    def _require_bending_stresses(self, filled: str) -> None:
        is_read = any(rule.kind == model.STRESSES for rule in self.asked)
        for name in bulk.bars_with_no_recovery_point(filled) if is_read else ():
            if name.split()[0] not in self.allowed:
                raise CallFailed(
                    f"{name} has no stress recovery points, so its stresses would leave out bending. Give them on its "
                    f'second line, or add allow = ["{name.split()[0]}"]',
                    fatal=True,
                )

    def _require_every_load_carried(self, log: str, results: Results) -> None:
        held = max((float(force) for row in _HELD.findall(log) for force in row.split()), default=0)
        loads = (frame.fields[model.LOADS]().table for frame in results.frames if model.LOADS in frame.fields)
        if (
            held
            and "AUTOSPC" not in self.allowed
            and held > _ROUND_OFF * max((abs(x).sum() for x in loads), default=held)
        ):
            raise CallFailed(
                f"AUTOSPC holds a freedom with no stiffness against a force of {held:g}, so a load never reaches the "
                'structure. Check its members and supports, or add allow = ["AUTOSPC"]',
                fatal=True,
            )


def _log(folder: Path) -> str:
    return text_of(folder / "job.f06", folder / "job.F06")
