"""Writes the page of a run, a plan, a study or a sweep, and logs it."""

import contextlib
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, as_path, brief
from pfail.core.result import Result
from pfail.core.summary import Summary, summarise
from pfail.pipeline.export import writing
from pfail.pipeline.records import with_stored_maps
from pfail.pipeline.request import PathLike
from pfail.pipeline.tracking import content
from pfail.pipeline.tracking.tracker import Tracker
from pfail.problem.cover import cover_of
from pfail.problem.problem import checked_target
from pfail.questions.experiment import Experiment, tracked
from pfail.questions.optimum import Optimum
from pfail.questions.outcome import Outcome
from pfail.reports.own import current_cover
from pfail.reports.page import MARK, page
from pfail.reports.stored import Surroundings, stored_subject, surroundings, with_stored_analysis
from pfail.store.tables import Store

_OF_OTHER_FORMATS = ".pdf .doc .docx .odt .rtf .xls .xlsx .csv .json .md .png .jpg .jpeg .svg .toml .inp .py .db"
_END_OF_A_PAGE = 4096  # bytes, which hold its mark


@dataclass(frozen=True)
class Written:
    path: Path
    summary: Summary
    notices: list[str]
    sent_to: str = ""

    def to_json(self) -> str:
        about = {"run_id": self.summary.run_id, "verdict": self.summary.verdict.state, "warnings": self.notices}
        return json.dumps({"output": str(self.path)} | about)

    def __str__(self) -> str:
        summary, verdict = self.summary, self.summary.verdict
        lines = [f"{summary.name}, {summary.kind} {summary.run_id}: {verdict.headline}"]
        lines += [*(f"{doubt.label}: {doubt.text}" for doubt in verdict.doubts), *filter(None, [verdict.reason])]
        lines += [f"Warning: {notice}" for notice in self.notices]
        if self.sent_to:
            lines.append(f"MLflow's copy goes to {self.sent_to}. --tracking names another place.")
        return "\n".join([*lines, f"Wrote {self.path}"])


def report(
    subject: Result | Outcome | str | None = None,
    output: PathLike = "report.html",
    *,
    store: PathLike | None = None,
    target_beta: float | None = None,
    tracking: str | bool | None = None,
    job: str | None = None,
    revision: str | None = None,
    clause: str | None = None,
    notes: Sequence[str] | None = None,
    pictures: Mapping[PathLike, str] | Sequence[PathLike] | None = None,
) -> Path:
    """Write one self-contained HTML page, and log it to the subject's MLflow run.

    `subject` is a result, a plan, a study or a sweep; or the start of a stored one's `run_id`; or None for the store's
    latest. With a store, the page also names the other runs of the problem. `target_beta` takes the place of the
    problem's own, and the last five take the place of those in its file's [report]. `pictures` are files, or captions
    by file.
    """
    cover = {"job": job, "revision": revision, "clause": clause, "notes": notes, "pictures": pictures}
    written = write_report(subject, output, store, target_beta, tracking, cover)
    for notice in written.notices:
        logging.getLogger("pfail").warning(notice)
    return written.path


def write_report(
    subject: object,
    output: PathLike,
    store: PathLike | None,
    target_beta: float | None,
    tracking: str | bool | None,
    cover: Mapping[str, Any],
) -> Written:
    path, target_beta, is_latest = _checked_output(output), checked_target(target_beta), subject is None
    with contextlib.nullcontext() if store is None else Store(store, create=False) as opened:
        if subject is None or isinstance(subject, str):
            if opened is None:
                raise InputError("Give a result to report on, or a store that holds one.")
            subject = stored_subject(opened, subject)
        subject = getattr(subject, "validation", subject)  # of a kept surrogate
        if not isinstance(subject, Result | Experiment):
            raise InputError(f"Give the result of a run, a plan, a study or a sweep, not {brief(subject)}.")
        if isinstance(subject, Optimum) and target_beta is not None:
            raise InputError(
                "A design was chosen and checked for its own targets. Leave out the target, or optimise again with it."
            )
        if isinstance(subject, Result) and opened:
            subject = with_stored_maps(with_stored_analysis(subject, opened), opened)
        summary = summarise(subject, target_beta) if isinstance(subject, Result) else subject.summary(target_beta)
        around = surroundings(subject, opened, is_latest)
        text = page(subject, summary, around, current_cover(summary.analysis) | cover_of(cover, Path()))
        with writing(path) as file:
            file.write(text)
        writable = opened if opened and opened.database.is_writable else None
        tracker = Tracker.choose(tracking, writable, subject.name) if subject.run_id else None
        warnings = _log(tracker, subject, summary, around, text) if tracker else []
    return Written(path, summary, [*around.notices, *warnings], tracker.destination if tracker else "")


def _checked_output(output: PathLike) -> Path:
    path = as_path("The output", output)
    if path.suffix.lower() in _OF_OTHER_FORMATS.split():
        fix = " To get a PDF, print the page from a browser." if path.suffix.lower() == ".pdf" else ""
        raise InputError(f"The report is an HTML page, so it cannot be {path.name}. End its name in .html.{fix}")
    with contextlib.suppress(OSError):  # what cannot be read cannot be written either, and that is reported
        if path.is_file() and (size := path.stat().st_size):
            with open(path, "rb") as file:
                file.seek(max(size - _END_OF_A_PAGE, 0))
                if MARK.encode() not in file.read():
                    raise InputError(f"{path} is there already, and is not a report. Name another file, or delete it.")
    return path


def _log(
    tracker: Tracker, subject: Result | Experiment, summary: Summary, around: Surroundings, text: str
) -> list[str]:
    """A run that MLflow lacks is sent whole, unless it belongs under a study or a sweep."""
    try:
        analysis = summary.analysis
        if isinstance(subject, Result):
            name = content.run_title({"method": subject.method, "seed": subject.seed}, subject.run_id)
            whole = content.of_result(subject) | {"artifacts": {"result.json": subject.to_json()}}
        else:
            name, whole = content.title(subject.kind, subject.run_id), tracked(subject)
        is_a_child = around.parent or (isinstance(subject, Result) and not subject.analysis)
        if around.parent != "sweep":  # its values share one id
            tracker.log(
                subject.run_id,
                part="report",
                artifacts={"report.html": text},
                tags={"report_verdict": dict(summary.opening()).get("Verdict", summary.verdict.state)},
                edition=whole["edition"],
                only_if_known=True,
                if_new=not is_a_child
                and whole | {"name": name, "params": content.parameters(analysis), "status": "FINISHED"},
            )
    finally:
        tracker.close()
    return tracker.warnings
