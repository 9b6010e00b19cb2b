"""What CalculiX's log says of a run. Its exit status alone does not tell a good run from a bad one."""

import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from pfail.common.errors import brief
from pfail.problem.divergence import Divergence
from pfail.solvers.external import CallFailed, printed_to

FINISHED = "Job finished"
_UNKNOWN_CARD = re.compile(r"cannot be inter[^\n]*\n[^\n]*Card image:\n *([^\n]*)")
_UNKNOWN_OPTION = re.compile(r"parameter not\s+recognized[^\n]*\n *([^\n]*)(?:\n[^\n]*Card image:\n *([^\n]*))?")
_ERROR = re.compile(r"\*ERROR.*(?:\n {6,}\S.*){0,3}")
_OF_THE_SET_UP = re.compile(
    r"not linked|(cannot|could not) (be )?open|does not exist|has not (yet )?been defined|allocat|only be used", re.I
)
# It goes on without a card whose set it cannot find, or without a tie that it cannot make.
_DROPPED = re.compile(
    r"\*WARNING (?:reading \*(?:RIGID BODY|SURFACE:|SUBMODEL|TRANSFORMF|EQUATION: MPC|\w+: no amplitude)"
    r"|in modifympc|in gen3dforc)(?!.*recog).*(?:\n {6,}\S.*){0,3}"
)
_DIVERGED = re.compile(r"increment size smaller than minimum|too many cutbacks|seems to diverge|no convergence")
_CONVERGED_INCREMENT = re.compile(r"^ +[0-9]+ +[0-9]+ +[0-9]+ +[0-9]+ +([0-9.]+E[-+][0-9]+) ", re.M)
_NOT_EXPANDED = "OUTPUT=3D has no"
# Abaqus's names and listings, which other programs write into decks. None of them can change a number.
_HARMLESS = ("*PREPRINT", "*MONITOR", "NAME", "INTERNAL", "UNSORTED", "UNSYMM")
_OF_ONE_PART = ("*PART", "*ENDPART", "*ASSEMBLY", "*ENDASSEMBLY", "*INSTANCE", "*ENDINSTANCE")


def is_a_log(text: str) -> bool:
    return "CalculiX Version" in text[:5000]


def version_in(log: str) -> str:
    banner = re.search(r"CalculiX Version ([0-9][0-9.]*)", log[:5000])
    return f"CalculiX {banner[1]}" if banner else ""


def require_good_run(
    log: str, status_file: Path, ending: str | None, allowed: Collection[str], reads_nodal_stresses: bool
) -> None:
    ignored = list(_ignored(log))
    words = [word for word, _ in ignored]
    # Several parts number their nodes apart, which CalculiX would merge.
    harmless = _HARMLESS + (_OF_ONE_PART if max(words.count("*PART"), words.count("*INSTANCE")) < 2 else ())
    for word, card in ignored:
        if word not in (*harmless, *allowed):
            where = f" in {brief(card)}" if card != word else ""
            raise CallFailed(
                f"CalculiX does not know {brief(word)}{where} and would ignore it. "
                f'If that is harmless, add allow = ["{word}"]',
                fatal=True,
            )
    if "*WARNING" not in allowed and (dropped := _DROPPED.search(log)):
        raise CallFailed(
            f"CalculiX would leave out part of the deck, saying: {' '.join(dropped[0].split())[:240]}. "
            'If that is meant, add allow = ["*WARNING"]',
            fatal=True,
        )
    if error := _ERROR.search(log):
        said = " ".join(error[0].split())[:240]
        if _OF_THE_SET_UP.search(said):
            raise CallFailed(f"CalculiX said: {said}", fatal=True)
        reached = _time_reached(status_file)
        has_diverged = reached > 0 or _DIVERGED.search(said)  # a step that runs away can end in any error
        raise CallFailed(f"CalculiX said: {said}", divergence=Divergence(reached) if has_diverged else None)
    if ending or FINISHED not in log:
        raise CallFailed(f"CalculiX {ending or 'stopped'} before it finished the job")
    if reads_nodal_stresses and _NOT_EXPANDED in log:
        raise CallFailed(
            'in a restart, stresses at nodes can hide bending, so add at = "points" to the output', fatal=True
        )


def _time_reached(status_file: Path) -> float:
    """The total time of the last increment that converged. Those that did not have a U after their attempt."""
    rows = _CONVERGED_INCREMENT.findall(printed_to(status_file))
    return float(rows[-1]) if rows else math.nan


def _ignored(log: str) -> Iterator[tuple[str, str]]:
    """Each keyword or option that CalculiX passed over, and its line."""
    for card in _UNKNOWN_CARD.findall(log):
        yield card.strip().partition(",")[0] if card.startswith("*") else card.strip(), card.strip()
    for option, card in _UNKNOWN_OPTION.findall(log):
        if option.strip():
            yield option.strip().partition("=")[0], card.strip() or option.strip()
