"""Runs the user's script as it stands, and notes in a journal what it recorded and how its last analyze ended.

It is copied into each call's folder, and needs nothing of pfail: python run.py SCRIPT RESPONSES NODES
"""

import os
import runpy
import sys
import traceback
from typing import Any

_WITH_PRECISION = ("Node", "Element", "EnvelopeNode", "EnvelopeElement", "Drift")


def note(*words: object) -> None:
    with open("pfail-journal.txt", "a", encoding="utf-8") as journal:
        print(*(" ".join(str(word).split()) for word in words), sep="\t", file=journal)


class Watch:
    """Takes the place of some of OpenSeesPy's commands."""

    def __init__(self, ops: Any, responses: list[str], nodes: list[int]) -> None:
        self._ops, self._responses, self._nodes = ops, responses, nodes
        self._itself = {name: getattr(ops, name) for name in ("analyze", "recorder", "eigen", "wipe")}
        self._known: list[int] = []
        self._models = 0
        self.status, self.reached = 0, float("nan")
        for name in self._itself:
            setattr(ops, name, getattr(self, name))

    def analyze(self, *arguments: Any) -> int:
        if not self._known:
            self._describe()
        elif self._responses and not self._nodes and self._ops.getNodeTags() != self._known:
            note("restaged")
        self.status = self._itself["analyze"](*arguments)
        self.reached = self._ops.getTime()
        return self.status

    def recorder(self, kind: str, *given: Any) -> Any:
        words = list(given)
        if "-file" in words:
            after = words.index("-file") + 2
            os.makedirs(os.path.dirname(words[after - 1]) or ".", exist_ok=True)
            words[after:after] = ["-precision", 12] if kind in _WITH_PRECISION and "-precision" not in words else []
        note("recorder", kind, *words)
        return self._itself["recorder"](kind, *words)

    def eigen(self, *arguments: Any) -> Any:
        values = self._itself["eigen"](*arguments)
        note("eigen", *values)
        return values

    def wipe(self) -> None:
        self._known = []
        self._itself["wipe"]()

    def _describe(self) -> None:
        ops, self._known = self._ops, self._ops.getNodeTags()
        for tag in self._known:
            note("node", tag, *ops.nodeCoord(tag))
        for tag in ops.getEleTags():
            note("element", tag, *ops.eleNodes(tag))
        self._models += 1
        for response in self._responses if self._known else ():
            places = "-node", *(self._nodes or self._known), "-dof", *range(1, len(ops.nodeCoord(self._known[0])) + 1)
            self.recorder("Node", "-file", f"pfail-{response}-{self._models}.out", "-time", *places, response)


def main(script: str, responses: str, nodes: str) -> None:
    try:
        import openseespy.opensees as ops
    except (ImportError, RuntimeError) as error:
        note("error", f"ImportError: {error}. Install OpenSeesPy, or name a Python that has it as the executable")
        return
    note("version", ops.version())
    watch, sys.argv = Watch(ops, responses.split(), [int(tag) for tag in nodes.split()]), [script]
    try:
        runpy.run_path(script, run_name="__main__")
    except (Exception, SystemExit) as error:
        if not isinstance(error, SystemExit) or error.code:
            traceback.print_exc()
            lines = [own.lineno for own in traceback.extract_tb(error.__traceback__) if own.filename == script]
            note("status", watch.status, watch.reached)
            note("error", f"{type(error).__name__}: {error}" + (f" ({script}, line {lines[-1]})" if lines else ""))
            return
    watch.wipe()  # which closes the recorders' files
    note("end", watch.status, watch.reached)


if __name__ == "__main__":
    main(*sys.argv[1:])
