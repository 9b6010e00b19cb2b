"""Reads a result file by its kind."""

import importlib
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pfail.common.errors import PfailError
from pfail.problem.mesh import MeshShape
from pfail.solvers.external import CallFailed
from pfail.solvers.results.model import Mesh, Results
from pfail.solvers.results.tables import Layout

_READERS = {".frd": "frd", ".op2": "op2", ".fil": "fil", ".rst": "rst", ".rth": "rst"}
SUFFIXES = tuple(_READERS)


class ResultFiles:
    """Those of one call. Each is read once, however many outputs it gives."""

    def __init__(self, folder: Path, read: Callable[[Path], Results] | None = None, version: str = "") -> None:
        self.folder, self.version = folder, version
        self.layouts: dict[str, Layout] = {}
        """For the tables whose writer has described them."""
        self.mesh = Mesh()
        """That of those tables."""
        self._read, self._opened = read or read_results, dict[str, Results]()

    def results(self, name: str) -> Results:
        if name not in self._opened:
            self._opened[name] = self._read(self.folder / name)
            self.version = self.version or self._opened[name].version
        return self._opened[name]

    def shape(self) -> MeshShape | None:
        meshes = [*(results.mesh for results in self._opened.values()), self.mesh]
        return next(filter(None, map(Mesh.shape, meshes)), None)

    def node_count(self) -> int:
        return sum(len(results.mesh.nodes.numbers) for results in self._opened.values())

    def imbalances(self) -> list[float]:
        return [share for results in self._opened.values() if (share := results.imbalance()) is not None]


def read_results(path: Path) -> Results:
    """Any other kind is left to meshio."""
    reader = importlib.import_module(f"pfail.solvers.results.{_READERS.get(path.suffix.lower(), 'meshes')}")
    with as_unreadable(path.name):
        return reader.read(existing(path))


def existing(path: Path) -> Path:
    """Some solvers write the name in capitals."""
    alike = (own for own in path.parent.glob("*") if own.name.lower() == path.name.lower())
    found = path if path.is_file() else next(alike, None)
    if found is None:
        raise CallFailed(f"it wrote no file {path.name}")
    return found


@contextmanager
def as_unreadable(name: str) -> Iterator[None]:
    """A file that a full disk has cut short must never pass for a collapse."""
    try:
        yield
    except PfailError:
        raise
    except (ValueError, LookupError, TypeError, EOFError, struct.error) as error:
        why = "a record is broken" if isinstance(error, struct.error) else " ".join(str(error).split())[:120]
        raise CallFailed(f"{name} is cut short, or is not the kind of file that its name says ({why})", True) from None
