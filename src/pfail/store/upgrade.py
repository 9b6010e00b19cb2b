"""What a model's calls in a store of format 2 may hold: answers that were misread, and ignored files."""

import json
import sys
from collections.abc import Collection
from pathlib import Path

import numpy as np

from pfail.common.types import Array
from pfail.problem.opensees import MODULE as OPENSEES
from pfail.problem.outputs import unpack
from pfail.problem.problem import Problem
from pfail.problem.secrets import Secrets
from pfail.problem.solver import files_of, parts_of
from pfail.solvers.command import Command
from pfail.store.points import as_inputs
from pfail.store.tables import Call, Store, doubles

EXAMINED = 2000  # calls
JUMP = 0.15  # of the responses' spread: a miss of a smooth fit that a value from an earlier load step would cause


def likeliest_spoilt(store: Store, model: int, problem: Problem) -> list[bytes] | None:
    """Points to repeat before the model's calls are reused, or None if some are known to be spoilt."""
    calls = store.solved_calls(model, EXAMINED)
    commands = [part for part in parts_of(problem.solver) if isinstance(part, Command)]
    for point, _ in calls if commands else ():
        inputs = problem.solver_inputs(as_inputs(problem, point))
        if any(template.overruns(inputs) for command in commands for template in command.marked()):
            return None
    files = map(Path, files_of(problem.solver))
    texts = (path.read_text("latin-1") for path in files if path.suffix == ".py" and path.is_file())
    could_stop_early = any(command.is_judged_by_its_ending for command in commands)
    could_stop_early |= OPENSEES in sys.modules or any("opensees" in text for text in texts)
    if not could_stop_early or len(calls) < 3:
        return []
    whole = store.solved_calls(model, EXAMINED // 10, whole=True) if problem.solver.gives_all else calls
    y = np.array([_sizes(call) for _, call in whole])
    x = np.array([doubles(point) for point, _ in whole])
    off = misses(x, y)
    return [whole[row][0] for row in dict.fromkeys([0, int(off.argmax()), _furthest(x, y)])] if off.max() > JUMP else []


def misses(x: Array, y: Array) -> Array:
    """How far each call lies from a smooth fit to all, as a share of the responses' spread."""
    z = _standardised(x)
    terms = np.column_stack([np.ones(len(z)), z, z * z])
    residuals = y - terms @ np.linalg.lstsq(terms, y, rcond=None)[0]
    return (np.abs(residuals) / (y.std(axis=0) + 1e-300)).max(axis=1) + 1e-9 * np.abs(z).sum(axis=1)


def _sizes(call: Call) -> Array:
    if not call.outputs:
        return doubles(call.y)
    return np.array([max(np.abs(values).max() for values in unpack(call.outputs).values())])


def _furthest(x: Array, y: Array) -> int:
    """The call that a plane through them all puts highest."""
    z = _standardised(x)
    return int((z @ np.linalg.lstsq(z, y[:, 0] - y[:, 0].mean(), rcond=None)[0]).argmax())


def _standardised(x: Array) -> Array:
    return (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)


def remove_ignored_files(store: Store, ignored: Collection[str]) -> None:
    """From the folders of failed calls, from MLflow's artifacts, and from what has yet to be sent there."""
    if not ignored:
        return
    secrets = Secrets(ignored)
    for folder in (*store.folder.glob("failed/*"), *store.folder.glob("artifacts/**/problem")):
        for path in list(folder.rglob("*")):
            if path.is_file() and secrets.is_ignored(path.relative_to(folder).as_posix()):
                path.unlink()
    for name, text in store.undelivered():
        message = json.loads(text)
        files = message.get("files", {})
        kept = {path: data for path, data in files.items() if not secrets.is_ignored(path)}
        if len(kept) < len(files):
            store.post(name, json.dumps(message | {"files": kept}))
            store.database.wipe_free_space()
