"""One version of a model in the store: which stored calls are its own, and whether it changes while it runs."""

import contextlib
import json
import math
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pfail.common.errors import SolverError
from pfail.common.types import Array
from pfail.identity import dependencies as deps
from pfail.identity.dependencies import Digests, Footprint
from pfail.identity.objects import fingerprint
from pfail.identity.surroundings import Surroundings
from pfail.problem.keys import family_key, model_identity, model_key, solver_constants
from pfail.problem.mesh import MeshShape
from pfail.problem.outputs import UNNAMED
from pfail.problem.problem import Problem
from pfail.store.points import stored_labels
from pfail.store.tables import Store, doubles


class ModelChanged(SolverError):
    """Something that the model depends on is not what it was for the run's earlier calls."""


@dataclass
class _Facts:
    """What the store knows of a version besides its key."""

    folder: str
    dependencies: Digests = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    """Files that the model writes, which therefore are no dependencies."""
    rewritten: Digests = field(default_factory=dict)
    """Those of them that it reads first, as its last call left them."""
    dispute: str = ""
    """Why one of its calls must be repeated before the others are used."""
    solver_versions: list[str] = field(default_factory=list)


class Relative(NamedTuple):
    """A model of one family. Its calls are those of any other, with the constants as further inputs."""

    number: int
    name: str
    columns: list[str]
    constants: dict[str, float]
    touched: list[str]
    """What its calls are known to read or to write."""

    def points(self, stored: Sequence[bytes], labels: Sequence[str]) -> Array:
        """With a column for each of these inputs, be it one of its variables or one of its constants."""
        x = doubles(b"".join(stored)).reshape(len(stored), len(self.columns))
        whole = np.hstack([x, np.tile(list(self.constants.values()), (len(stored), 1))])
        places = {label: k for k, label in enumerate([*self.columns, *self.constants])}
        return whole[:, [places[label] for label in labels]]


class StoredModel:
    """The version whose key is the problem's, and whose dependencies are all as they are now.

    `from_format_1` gives the number of the same model from before identities were kept, if there is one.
    """

    _has_kept_a_mesh = False

    def __init__(self, store: Store, problem: Problem, from_format_1: Callable[[], int | None]) -> None:
        self.store, self._problem, self._identity = store, problem, model_identity(problem)
        self._family, self._constants = family_key(problem), solver_constants(problem)
        self._lock, self._accepted, self._rewritten = threading.Lock(), Digests(), Digests()
        known = {name: digest for name, digest in self._identity.known.items() if self._counts(name)}
        self._held = {name: digest for name, digest in known.items() if self._now(name) != digest}
        """What this process read earlier and may still hold, although it has changed since."""
        self.superseded: tuple[str, int] | None = None
        """A dependency whose change has set stored calls aside, and how many."""
        self._known = {name: digest for name, digest in known.items() if name not in self._held}
        if problem.ignore:
            self._take_over(model_key(problem, problem.solver.ignoring(()).model_identity().key))
        is_new = not store.database.rows("SELECT 1 FROM identities WHERE key = ? LIMIT 1", self._identity.key)
        earlier = from_format_1() if is_new else None
        self._choose(lambda db: self._matching(db) or self._added(db, earlier))

    @property
    def folder(self) -> str:
        return self._identity.folder

    @property
    def touched(self) -> list[str]:
        """What its calls are known to read or to write."""
        with self._lock:
            return [*self._accepted, *self._outputs]

    @property
    def surroundings(self) -> set[tuple[str, str]]:
        """Each part's states in which its calls are known to hold."""
        return self.surroundings_of(self.number)

    def changed_in(self, now: Surroundings) -> list[str]:
        known = self.surroundings
        return [part for part, digest in now.items() if (part, digest) not in known]

    def remember(self, now: Surroundings, relative: Relative | None = None) -> None:
        number = relative.number if relative else self.number
        with self.store.database.writing() as db:
            db.executemany("INSERT OR IGNORE INTO surroundings VALUES (?, ?, ?)", [(number, *x) for x in now.items()])

    def disown(self, relative: Relative) -> None:
        """It is another model after all."""
        with self.store.database.writing() as db:
            db.execute("DELETE FROM families WHERE model = ?", (relative.number,))

    def prefer(self, now: Surroundings) -> None:
        """Go back to an earlier version whose surroundings were these, so that undoing a change costs nothing."""
        versions = self.store.database.rows("SELECT model FROM identities WHERE key = ?", self._identity.key)
        at_home = {number for (number,) in versions if self.surroundings_of(number).issuperset(now.items())}
        if at_home and self.number not in at_home:
            number, superseded = self.number, self.superseded
            self._choose(lambda db: self._matching(db, at_home) or self._matching(db) or self.number)
            self.superseded = superseded if self.number == number else None

    def supersede(self, cause: str) -> None:
        """Begin a new version, since a stored call now has another answer."""
        count, self._accepted, self._rewritten = len(self.store.row_numbers(self.number)), Digests(), Digests()
        with self.store.database.writing() as db:  # what has changed this model has changed its relatives too
            db.execute("DELETE FROM families WHERE family = ?", (self._family,))
        self._choose(lambda db: self._added(db, None))
        self.superseded = f":{cause}", count

    @property
    def itself(self) -> Relative:
        return Relative(self.number, self.name, stored_labels(self._problem), self._constants, self.touched)

    def relatives(self) -> list[Relative]:
        """The latest version of each other model of its family, whose dependencies are all as they are now."""
        query = """SELECT model, fingerprint, description, constants, key, facts
            FROM families JOIN identities USING (model) JOIN models ON id = model
            WHERE family = ? AND key != ? ORDER BY model DESC"""
        found: dict[str, Relative] = {}
        for number, name, about, constants, key, text in self.store.database.rows(
            query, self._family, self._identity.key
        ):
            facts = _Facts(**json.loads(text))
            if key not in found and not (facts.dispute or self._differing(facts)):
                touched = [*facts.dependencies, *facts.outputs]
                found[key] = Relative(number, name, json.loads(about)["columns"], json.loads(constants), touched)
        return list(found.values())

    def forget_failures(self) -> None:
        with self.store.database.writing() as db:
            db.execute("DELETE FROM confirmed_failures WHERE model = ?", (self.number,))

    @property
    def usual_counts(self) -> dict[str, int]:
        return dict(self.store.database.rows("SELECT rule, count FROM usual_counts WHERE model = ?", self.number))

    def _choose(self, version: Callable[[sqlite3.Connection], int]) -> None:
        with self.store.database.writing() as db:
            self.number = version(db)
            self.name: str = db.execute("SELECT fingerprint FROM models WHERE id = ?", (self.number,)).fetchone()[0]
            row = self.number, self._family, json.dumps(self._constants)
            db.execute("INSERT OR IGNORE INTO families VALUES (?, ?, ?)", row)
        self._counted: dict[str, int] = {}
        self.admit(Footprint(dict(self._known)), is_call=False)

    def _take_over(self, former_key: str) -> None:
        """Format 2 had ignored files in the key."""
        if former_key != self._identity.key:
            with self.store.database.writing() as db:
                db.execute("UPDATE identities SET key = ? WHERE key = ?", (self._identity.key, former_key))

    def surroundings_of(self, number: int) -> set[tuple[str, str]]:
        return set(self.store.database.rows("SELECT part, digest FROM surroundings WHERE model = ?", number))

    @property
    def dispute(self) -> str:
        with self.store.database.reading() as db:
            return self._facts(db).dispute

    @property
    def dependencies(self) -> list[str]:
        with self._lock:
            return list(self._accepted)

    def set_dispute(self, text: str) -> None:
        with self._editing() as facts:
            facts.dispute = text

    def keep_up(self) -> None:
        """Take in what another run of this version has found it to depend on. Its calls count only if that agrees."""
        with self._lock:
            with self.store.database.reading() as db:
                stored = self._facts(db).dependencies
            self._accept(stored)

    def admit(self, footprint: Footprint, is_call: bool = True, is_solved: bool = True) -> None:
        """Refuse a call that saw another model than the earlier ones did, and note what it depended on."""
        with self._lock:
            for name in (*footprint.read, *footprint.changed) if is_call else ():
                self._held.pop(name, None)
            read = (self._held if is_call else {}) | footprint.read
            read = {name: digest for name, digest in read.items() if self._counts(name)}
            now = read | deps.digests(name for name in footprint.changed if name in self._accepted)
            changed = [name for name, digest in now.items() if self._accepted.get(name, digest) != digest]
            logs = {name for name in changed if deps.split(name)[0] == deps.NAMED and self._is_a_log(name, now[name])}
            if edited := [name for name in changed if name not in logs]:
                raise self._changed(edited[0])
            new = {name: digest for name, digest in read.items() if name not in self._accepted and is_solved}
            outputs = logs | {name for name in footprint.wrote if _is_lasting(name) and name not in self._accepted}
            if (new.keys() | outputs) - self._outputs:
                self._record(new, outputs)
            if counted := footprint.counts.items() - self._counted.items():
                self._counted |= footprint.counts
                with self.store.database.writing() as db:
                    db.executemany(
                        "INSERT OR IGNORE INTO usual_counts VALUES (?, ?, ?)", [(self.number, *x) for x in counted]
                    )
            self.note_versions(footprint.versions)
            rewritten = [name for name in footprint.rewrote | footprint.changed if self._is_carried(name, footprint)]
            if rewritten:
                with self._editing() as facts:
                    facts.rewritten = self._rewritten = facts.rewritten | deps.digests(rewritten)

    @property
    def solver_versions(self) -> list[str]:
        rows = self.store.database.rows("SELECT facts FROM identities WHERE model = ?", self.number)
        return _Facts(**json.loads(rows[0][0])).solver_versions

    @property
    def mesh(self) -> MeshShape | None:
        arrays = self.store.read_journal(self.name, "mesh")
        return MeshShape.from_arrays(arrays) if arrays else None

    def keep_mesh(self, mesh: MeshShape | None) -> None:
        if mesh and not self._has_kept_a_mesh:
            self._has_kept_a_mesh = True
            self.store.write_journal(self.name, "mesh", mesh.to_arrays())

    def note_versions(self, versions: set[str]) -> None:
        if versions and not versions <= set(self.solver_versions):
            with self._editing() as facts:
                facts.solver_versions = sorted({*facts.solver_versions, *versions})

    def set_aside(self) -> int:
        """The number of a model that no run reuses, for calls that were in flight when this one changed."""
        with self.store.database.writing() as db:
            return self._model_row(db, fingerprint(self.name, "changed"), " (changed during a run)")

    def _matching(self, db: sqlite3.Connection, among: set[int] | None = None) -> int | None:
        query = "SELECT model, facts FROM identities WHERE key = ? ORDER BY model DESC"
        fewest = math.inf
        for number, text in db.execute(query, (self._identity.key,)).fetchall():
            if among is not None and number not in among:
                continue
            facts = _Facts(**json.loads(text))
            differing = self._differing(facts)
            if not differing:
                facts.dependencies = {self._moved(name, facts.folder): x for name, x in facts.dependencies.items()}
                facts.folder, self.superseded = self._identity.folder, None
                self._accepted, self._outputs = dict(facts.dependencies), set(facts.outputs)
                self._doubt_edits(facts)
                if json.dumps(asdict(facts)) != text:
                    db.execute("UPDATE identities SET facts = ? WHERE model = ?", (json.dumps(asdict(facts)), number))
                return number
            count = db.execute("SELECT count(*) FROM points WHERE model = ?", (number,)).fetchone()[0]
            if count and len(differing) < fewest:  # the nearest version shows what has changed
                self.superseded, fewest = (differing[0], count), len(differing)
        return None

    def _differing(self, facts: _Facts) -> list[str]:
        each = facts.dependencies.items()
        return [name for name, digest in each if not self._is_as(digest, name, self._moved(name, facts.folder))]

    def _is_carried(self, name: str, footprint: Footprint) -> bool:
        """Whether it is a file through which one call hands more than a count on to the next."""
        if name in self._rewritten:
            return True
        return name in footprint.rewrote and _is_lasting(name) and not _is_a_counter(deps.split(name)[1])

    def _doubt_edits(self, facts: _Facts) -> None:
        """A killed call may have left such a file changed as well as the user may, so a call must decide."""
        for name, digest in facts.rewritten.items():
            if self._counts(name) and (now := deps.current(name)) not in (digest, deps.MISSING):
                facts.rewritten[name] = now
                facts.dispute = f"{deps.described(name)} is not as its last finished call left it"
        self._rewritten = facts.rewritten

    def _added(self, db: sqlite3.Connection, earlier: int | None) -> int:
        key, self._outputs = self._identity.key, set()
        versions = db.execute("SELECT count(*) FROM identities WHERE key = ?", (key,)).fetchone()[0]
        number = earlier or self._model_row(db, fingerprint(key, versions))
        values = {name: x for name, x in self._identity.known.items() if deps.split(name)[0] == deps.VALUE}
        facts = json.dumps(asdict(_Facts(self._identity.folder, values)))
        db.execute("INSERT INTO identities VALUES (?, ?, ?)", (number, key, facts))
        return number

    def _model_row(self, db: sqlite3.Connection, name: str, remark: str = "") -> int:
        problem = self._problem
        unnamed = "limit_state" if problem.is_limit_state else UNNAMED
        outputs = [unnamed] if problem.is_limit_state and problem.width == 1 else [*problem.solver.outputs] or [unnamed]
        about: dict[str, Any] = {"name": problem.name + remark, "columns": stored_labels(problem), "outputs": outputs}
        about |= {"outputs": [], "gives_all": True} if problem.solver.gives_all else {}
        db.execute("INSERT OR IGNORE INTO models VALUES (NULL, ?, ?)", (name, json.dumps(about)))
        return db.execute("SELECT id FROM models WHERE fingerprint = ?", (name,)).fetchone()[0]

    def _is_as(self, digest: str, name: str, moved: str) -> bool:
        """After a move, the model may read the old place or the new one, so each that exists must be unchanged."""
        if not self._counts(name):
            return True
        is_gone = moved != name and deps.current(name) in (deps.MISSING, deps.NO_FILES)
        places = {moved} if is_gone else {name, moved}
        return all(deps.agrees(place, digest, self._now(place)) and place not in self._held for place in places)

    def _moved(self, name: str, folder: str) -> str:
        kind, path = deps.split(name)
        if kind not in deps.PATHS or folder == self._identity.folder:
            return name
        with contextlib.suppress(ValueError):  # on another drive
            moved = f"{kind}:{os.path.normpath(os.path.join(self._identity.folder, os.path.relpath(path, folder)))}"
            if deps.current(moved) not in (deps.MISSING, deps.NO_FILES):
                return moved
        return name

    def _now(self, name: str) -> str:
        return self._identity.known.get(name, deps.MISSING) if deps.split(name)[0] == deps.VALUE else deps.current(name)

    def _counts(self, name: str) -> bool:
        return not (self._problem.ignore and deps.is_listed_from(self._identity.folder, name, self._problem.ignore))

    def _is_a_log(self, name: str, now: str) -> bool:
        return now == deps.MISSING or deps.has_only_grown(name, self._accepted[name])

    def _accept(self, stored: Digests) -> None:
        for name in stored.keys() - self._accepted.keys():
            if self._counts(name) and not deps.agrees(name, stored[name], self._now(name)):
                raise self._changed(name)
            self._accepted[name] = stored[name]

    def _record(self, new: Digests, outputs: set[str]) -> None:
        with self._editing() as facts:
            self._outputs |= {*facts.outputs, *outputs}
            for name in new.keys() - self._outputs:
                if facts.dependencies.setdefault(name, new[name]) != new[name]:
                    raise self._changed(name)
                self._accepted[name] = new[name]
            for name in outputs:
                facts.dependencies.pop(name, None)
                self._accepted.pop(name, None)
            facts.outputs = sorted(self._outputs)

    def _facts(self, db: sqlite3.Connection) -> _Facts:
        return _Facts(
            **json.loads(db.execute("SELECT facts FROM identities WHERE model = ?", (self.number,)).fetchone()[0])
        )

    @contextlib.contextmanager
    def _editing(self) -> Iterator[_Facts]:
        with self.store.database.writing() as db:
            facts = self._facts(db)
            yield facts
            db.execute("UPDATE identities SET facts = ? WHERE model = ?", (json.dumps(asdict(facts)), self.number))

    def _changed(self, name: str) -> ModelChanged:
        return ModelChanged(
            f"The model changed during the run: {deps.described(name)} is not what its earlier calls read. They stay "
            "stored for the model as it was. Undo the change to go on from them, or run again for the new model. "
            f"If it does not affect the answers, add {ignoring(name)} to the problem."
        )


def ignoring(name: str) -> str:
    kind, target = deps.split(name)
    # A pattern's last part alone would match everything.
    return f'ignore = ["{target.replace(os.sep, "/") if kind == deps.LISTING else os.path.basename(target)}"]'


def _is_lasting(name: str) -> bool:
    kind, target = deps.split(name)
    return kind == deps.LISTING or (kind in deps.PATHS and deps.signature(target) is not None)


def _is_a_counter(path: str) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return not file.read(32).strip(b"0123456789 \r\n")
    return False
