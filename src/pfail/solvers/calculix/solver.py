"""CalculiX as a solver."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pfail.common.errors import InputError, as_path, texts
from pfail.common.text import read_bytes
from pfail.common.types import Array, Inputs
from pfail.identity.dependencies import NAMED, Identity, digests, split
from pfail.identity.mentions import Mentions
from pfail.identity.objects import fingerprint
from pfail.problem.analysis import Outline
from pfail.problem.outputs import UNNAMED
from pfail.problem.solver import Readout
from pfail.solvers import loops
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import fields, quantities, refusals, requests
from pfail.solvers.calculix.fields import GAUGED_JOB
from pfail.solvers.calculix.fields import JOB as _JOB
from pfail.solvers.calculix.log import FINISHED, is_a_log, require_good_run, version_in
from pfail.solvers.calculix.quantities import AT_SURFACE, Quantity
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.steps import Step, has_increments, is_restart, procedure
from pfail.solvers.external import CallFailed, ExternalSolver, Reading, ending_in
from pfail.solvers.folder_scripts import EXIT_STATUS, FOR_A_SHELL, STDOUT
from pfail.solvers.outputs import by_name, in_the_output
from pfail.solvers.results import frd
from pfail.solvers.results.gather import Gathered
from pfail.solvers.results.model import REACTIONS
from pfail.solvers.results.rules import KEYS, Rule
from pfail.solvers.sources import MAX_FILE_BYTES, inner_name, listed_paths
from pfail.solvers.template import Template

_NAMED_AFTER_THE_JOB = (".rin", ".eig", ".vwf")  # a restart, stored modes, and view factors


class CalculiX(ExternalSolver):
    """Runs a marked deck, with print requests of its own in place of the deck's.

    Args:
        output: what to read, such as {"displacement": node or set, "component": "y"} or {"mises": element set or
            "all"}; or several such rules by name. docs/solvers.md lists them. Checks see each as an array, and a
            capacity its peak.
        executable: the program, if it is not `ccx` on the path.
        files: further files that the job reads. Those that the deck names are found without this.
        allow: keywords and options that CalculiX does not know, and that may be ignored.
        before, after, templates: as for a `Command`. The deck may include what a step `before` it writes.
    """

    needs_markers = True

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if not any(texts(key, options.get(key, ())) for key in ("before", "after", "templates")):
            return super().__new__(cls)
        from pfail.solvers.calculix.staged import Staged  # which is built on this class

        return Staged(*arguments, **options)

    def __init__(
        self,
        deck: str | os.PathLike[str],
        *,
        output: Mapping[str, Any],
        timeout: float | None = None,
        executable: str = "ccx",
        folder: str | os.PathLike[str] = ".",
        files: Sequence[str | os.PathLike[str]] = (),
        allow: Sequence[str] = (),
        before: str | Sequence[str] = (),
        after: str | Sequence[str] = (),
        templates: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        super().__init__(timeout)
        self.home = Path(os.path.abspath(as_path("folder", folder)))
        self.deck_path, self.rules = self.home / as_path("The deck", deck), by_name(output, KEYS)
        self.program, self._listed = executable, texts("files", files)
        beside = self.home / as_path("executable", executable)
        self._command = str(beside) if os.path.isfile(beside) else str(executable)
        self._allowed = {"".join(word.upper().split()).rstrip("=") for word in texts("allow", allow)}
        self.outputs = tuple(name for name in self.rules if name)
        self._is_for_checks = False
        self.reload()

    def reload(self) -> None:
        self._paths: list[Path] = []
        deck, name = decks.read_deck(self.deck_path, read=self._paths), self.deck_path.name
        deck, self._sizes = loops.expanded(name, deck, lambda kind, members: Sets(name, deck).members(kind, members))
        self._markers = Template(name, deck).markers
        if not self._markers and self.needs_markers:
            raise InputError(f"{name} marks no variable. Put markers such as {{{{E}}}} in place of the random numbers.")
        every = decks.cards(deck)
        steps = decks.steps(name, every)
        self._read_by, self.by_output = list[Rule](), list[list[Quantity]]()
        for output, stated in self.rules.items():
            with in_the_output(output):
                self._read_by.append(Rule.of(stated))
                self.by_output.append(quantities.quantities_of(name, self._read_by[-1], every, steps))
        self.quantities = [quantity for own in self.by_output for quantity in own]
        refusals.refuse_what_would_be_misread(name, every, steps, self.quantities)
        self.has_instants = [_has_instants(own, every, steps) for own in self.by_output]
        """For each output, whether its checks may have to hold at more than one."""
        self._mode_tables = fields.mode_tables(steps, self.quantities)
        self._has_constants = any(
            card.keyword == "ELASTIC" and "TYPE" in card.options and card.holds(b"{{") for card in every
        )
        self._mesh = fields.Mesh.of(every)
        self._find_files(every, steps[: max(quantity.step for quantity in self.quantities)])
        self._jobs = _jobs(every, self.quantities)
        self.templates = {
            f"{job}.inp": Template(name, requests.deck_to_run(name, every, steps, own), decks.FIELD_WIDTH)
            for job, own in self._jobs.items()
        }

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # so that help() shows the arguments

    def nodes(self, name: str = "all") -> Array:
        """The coordinates of a set's nodes, as the points of a field that a loop over that set writes."""
        return Sets(self.deck_path.name, decks.read_deck(self.deck_path)).points("node", name)

    def elements(self, name: str = "all") -> Array:
        """The same, of the centres of its elements."""
        return Sets(self.deck_path.name, decks.read_deck(self.deck_path)).points("element", name)

    def validate(self, inputs: Inputs) -> None:
        for name, counts in self._sizes.items():
            if name in inputs and (others := counts - {size := inputs[name].size // len(inputs[name])}):
                raise InputError(
                    f"{self.deck_path.name} writes '{name}' for {others.pop():,} members of a set, and it has {size:,} "
                    "values. Put the field on that set."
                )
        super().validate(inputs)

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied._is_for_checks = True
        return copied

    def known_outputs(self) -> tuple[str, ...]:
        return self.outputs or (UNNAMED,)

    def readouts(self) -> dict[str, Readout]:
        each = map(Rule.readout, self._read_by, self.has_instants)
        return dict(zip(self.known_outputs(), each, strict=True))

    def marked(self) -> list[Template]:
        return [Template.of(self._markers)]

    def fingerprint(self) -> str:
        read: list[object] = [(q.kind, q.component, q.over == "time") for q in self.quantities]
        if any(self.has_instants):
            read.append(self.has_instants)
        read += [rule.points.tolist() for rule in self._read_by if rule.points is not None]
        if _has_steps_in_doubt(self.by_output):
            read.append([[quantity.step for quantity in own] for own in self.by_output])
        if self._mesh.segments > 1 and any(quantity.kind == REACTIONS for quantity in self.quantities):
            read.append(self._mesh.segments)
        return fingerprint(
            "calculix",
            *map(requests.digest, self.templates.values()),
            self._that_count(self.files),
            self.outputs,
            read,
            self.program,
        )

    def model_identity(self) -> Identity:
        known = digests(name for name in self.mentioned if split(name)[0] != NAMED)
        return Identity(self.fingerprint(), known, str(self.home))

    def outline(self) -> Outline:
        outputs = {
            name: quantities.in_words(rule, own) + ("" if self._is_for_checks else rule.peak_in_words())
            for name, rule, own in zip(self.known_outputs(), self._read_by, self.by_output, strict=True)
        }
        return Outline(f"CalculiX on the deck {self.deck_path.name}", tuple(map(str, self._paths)), outputs)

    def programs(self) -> list[str]:
        return [self._command]

    def starts(self, inputs: Inputs) -> list[list[str]]:
        return [[self._command, "-i", job] for job in self._jobs]

    def environment(self) -> dict[str, str]:
        return {}  # CalculiX takes one thread unless it is told otherwise

    def read(self, folder: Path, ending: str | None) -> Reading:
        return self._values(folder, (folder / STDOUT).read_text("latin-1"), ending)

    def result_files(self) -> list[str]:
        return [f"{job}.dat" for job in self._jobs] + ([f"{_JOB}.frd"] if self._reads_the_surface else [])

    def content_of(self, deck: bytes) -> list[bytes]:
        return super().content_of(deck.replace(b"\r", b"").replace(requests.WATCH, b""))

    def require_intact(self, folder: Path, inputs: Inputs) -> None:
        super().require_intact(folder, inputs)
        if frd.is_complete(folder / f"{_JOB}.frd"):
            for path in (folder / f"{_JOB}.inp", folder / f"{_JOB}.dat"):
                if not path.is_file() or (path.suffix == ".dat" and path.read_bytes()[-1:] not in b"\n"):
                    raise InputError(f"{path} is missing, or ends in the middle of a line. Copy it again.")

    def read_solved(self, folder: Path, inputs: Inputs, notes: list[str]) -> Reading | None:
        small = (path for path in sorted(folder.iterdir()) if path.is_file() and path.suffix not in (".frd", ".inp"))
        log = next(filter(is_a_log, (path.read_text("latin-1") for path in small)), "")
        if log or (folder / EXIT_STATUS).exists():
            has_ended = (folder / EXIT_STATUS).exists() or FINISHED in log or "*ERROR" in log
            return self._values(folder, log, ending_in(folder)) if has_ended else None
        if not frd.is_complete(folder / f"{_JOB}.frd"):
            return None
        notes.append(
            "CalculiX's log is not in the folders, so a keyword that it ignored would go unseen. "
            f"Run each with sh {FOR_A_SHELL}, or save what it prints there."
        )
        return self._values(folder, FINISHED, None)

    @property
    def _reads_the_surface(self) -> bool:
        return any(quantity.kind in AT_SURFACE for quantity in self.quantities)

    def _values(self, folder: Path, log: str, ending: str | None) -> Reading:
        reads_expanded_nodes = self._reads_the_surface and self._mesh.is_expanded
        require_good_run(log, folder / f"{_JOB}.sta", ending, self._allowed, reads_expanded_nodes)
        if self._has_constants and decks.has_negative_modulus((folder / f"{_JOB}.inp").read_bytes()):
            raise CallFailed("a modulus in the deck is not positive, so truncate that variable or make it lognormal")
        if GAUGED_JOB in self._jobs and not frd.is_complete(folder / f"{GAUGED_JOB}.frd"):
            raise CallFailed(f"CalculiX did not finish {GAUGED_JOB}.inp, which gives the reaction")
        jobs = [fields.Job(folder / job, own, self._mesh, self._mode_tables) for job, own in self._jobs.items()]
        jobs[0].require_no_mechanism()
        gathered, first = Gathered(self._is_for_checks), 0
        for (name, readout), rule, own in zip(self.readouts().items(), self._read_by, self.by_output, strict=True):
            instants = jobs[-1 if own[0].gauged else 0].instants(name, rule, range(first, first + len(own)))
            gathered.add(name, readout, rule.over == "time", instants)
            first += len(own)
        return Reading(gathered.peaks, gathered.outputs, version_in(log), jobs[0].shape)

    def _find_files(self, every: list[decks.Card], steps: list[list[decks.Card]]) -> None:
        """Those that are listed, those that cards name, and those that CalculiX looks for under the job's name."""
        paths, mentions = listed_paths(self._listed, self.home), Mentions()
        mentions.in_command([self._command])
        read = [card for card in every if card.keyword not in requests.OUTPUT_CARDS and card.start < steps[-1][-1].end]
        for file in (file for card in read for file in card.files()):
            if os.path.isabs(file):
                mentions.names[f"{NAMED}:{file}"] = None
            elif ".." in Path(file).parts:
                raise InputError(f"{self.deck_path.name} reads {file} from above its folder. Give the whole path.")
            elif inner_name(file) not in paths:
                paths[inner_name(file)] = self.deck_path.parent / file
        for suffix in _needed_from_earlier_jobs(every, steps):
            listed = [name for name in paths if name.endswith(suffix)]
            paths[_JOB + suffix] = paths.pop(listed[0]) if listed else self.deck_path.with_suffix(suffix)
        self.files = {name: read_bytes(path, MAX_FILE_BYTES) for name, path in sorted(paths.items())}
        self.mentioned, self._paths = list(mentions.names), [*self._paths, *paths.values()]


def _jobs(every: list[decks.Card], wanted: list[Quantity]) -> dict[str, list[Quantity]]:
    """A gauge softens the support of a beam or a shell a little, so other outputs come from a job with none."""
    is_gauged = {bool(quantity.gauged) for quantity in wanted}
    if len(is_gauged) == 1 or not decks.has_beams_or_shells(every):
        return {_JOB: wanted}
    return {_JOB: [replace(quantity, gauged=()) for quantity in wanted], GAUGED_JOB: wanted}


def _has_steps_in_doubt(by_output: list[list[Quantity]]) -> bool:
    """The deck shows which steps give a kind of value. It shows who reads which, if all do or they take turns."""
    for kind in {quantity.kind for own in by_output for quantity in own}:
        each = [[quantity.step for quantity in own if quantity.kind == kind] for own in by_output]
        steps = [step for own in each for step in own]
        if steps != sorted(set(steps)) and len({tuple(own) for own in each if own}) > 1:
            return True
    return False


def _has_instants(own: list[Quantity], every: list[decks.Card], steps: list[Step]) -> bool:
    if own[0].over == "time":
        return False
    if own[0].step != own[-1].step:
        return True
    return own[0].over == "each" and has_increments(every, steps[own[0].step - 1])


def _needed_from_earlier_jobs(every: list[decks.Card], steps: list[list[decks.Card]]) -> Iterator[str]:
    restart, modes, view_factors = _NAMED_AFTER_THE_JOB
    kinds = [procedure(step) for step in steps]
    if is_restart(every):
        yield restart
    if "MODALDYNAMIC" in kinds and not any("STORAGE" in card.options for card in every):
        yield modes
    if any(card.keyword == "VIEWFACTOR" and "READ" in card.options and not card.files() for card in every):
        yield view_factors
