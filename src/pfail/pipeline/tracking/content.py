"""What a summary becomes in MLflow: a run's name, parameters, tags, metrics and files."""

import base64
import hashlib
import os
import re
from pathlib import Path
from typing import Any

from pfail.core.result import Result
from pfail.core.summary import Summary, beta_of, summarise
from pfail.core.verdict import State
from pfail.identity.objects import fingerprint
from pfail.pictures.painting import as_png
from pfail.pictures.picture import governing_map
from pfail.problem.analysis import Analysis
from pfail.problem.secrets import Secrets

MAX_FILE_BYTES = 20 * 2**20
"""Of all the problem's files that go with one run, each of which gets its own copy."""
_MOST_INPUTS, _MOST_CHECKS = 60, 30  # columns of the table of runs; result.json has the rest
_LONGEST_KEY = 200  # MLflow takes 250 characters
_SHORT_ID = 6
DESCRIPTION = "mlflow.note.content"


def as_key(text: str) -> str:
    """MLflow refuses most punctuation in a key. Two names that differ only there stay apart."""
    key = re.sub(r"[^\w\-. ]|\.(?=\.)|^\.|\.$", "_", text)[:_LONGEST_KEY]
    return key if key == text else f"{key}_{fingerprint(text)[:4]}"


def title(text: str, run_id: str) -> str:
    """The id comes first, since MLflow's table cuts a name short."""
    return f"{run_id[:_SHORT_ID]} {text[:_LONGEST_KEY]}"


def run_title(settings: dict[str, Any], run_id: str) -> str:
    return title(f"{settings['method']}, seed {settings['seed']}", run_id)


def parameters(analysis: Analysis) -> dict[str, Any]:
    """Only what one run's id stands for, since MLflow never lets a parameter change."""
    inputs = {f"input.{as_key(row['name'])}": _stated(row) for row in analysis.get("variables", [])[:_MOST_INPUTS]}
    checks = {f"check.{as_key(name)}": rule for name, rule in list(analysis.get("checks", {}).items())[:_MOST_CHECKS]}
    return analysis.get("settings", {}) | inputs | checks


def _stated(row: Any) -> str:
    return f"{row['mean']:.12g}" if row["stated"] == "constant" else row["stated"]


def unfinished(state: str, why: str = "") -> dict[str, Any]:
    """The tags of a run that has no result, or no longer the one that it had."""
    verdict = "" if state == "running" else State.UNCONFIRMED
    return {"stop": state, "verdict": verdict, "doubts": state, "warnings": why, DESCRIPTION: f"No result: {state}."}


def of_summary(summary: Summary) -> dict[str, Any]:
    verdict = summary.verdict
    tags = {
        "kind": summary.kind,
        "verdict": verdict.state,
        "target_beta": verdict.target_beta,
        "doubts": ", ".join(doubt.label for doubt in verdict.doubts) or "none",
        "warnings": " ".join(summary.warnings),
        "command": summary.analysis.get("command"),
    }
    # MLflow reads a description as Markdown, and only a run's sentences hold none of the user's text.
    sentences = [verdict.headline, *[f"{doubt.label}." for doubt in verdict.doubts]]
    tags[DESCRIPTION] = " ".join(
        [*sentences, *(summary.findings[:2] if summary.kind == "run" else []), verdict.reason]
    ).strip()
    metrics = dict(summary.metrics)
    for check in summary.checks[:_MOST_CHECKS] if len(summary.checks) > 1 else ():
        low, high = check.ci or (None, None)
        pf = None if check.is_only_bounded else check.pf
        figures = {"pf": pf, "beta": beta_of(pf) if pf else None, "ci_low": low, "ci_high": high}
        metrics |= {f"check/{as_key(check.name)}/{name}": value for name, value in figures.items()}
    return {"tags": tags, "metrics": metrics, "edition": edition(summary)}


def of_result(result: Result, target_beta: float | None = None) -> dict[str, Any]:
    content = of_summary(summarise(result, target_beta))
    content["tags"] |= {"stop": result.stop, "pfail.id": result.run_id}
    return content | {"history": steps(result.details.get("history", []))}


def pictures_of(result: Result) -> dict[str, str]:
    picture = governing_map(result)
    return {"where.png": base64.b64encode(as_png(picture, "β")).decode()} if picture else {}


def steps(history: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An interval from 0 to 1 says nothing, and neither does a Pf at one of its ends."""
    shown = []
    for row in history:
        is_open = (row["ci_low"], row["ci_high"]) == (0, 1)
        shown.append(
            row | dict.fromkeys(["ci_low", "ci_high", *(["pf"] if row["pf"] in (0, 1) else [])] if is_open else [])
        )
    return shown


def edition(summary: Summary) -> str:
    """It changes when a page that was made earlier no longer shows this run."""
    figures = [repr(summary.metrics.get(name)) for name in ("calls", "failed_calls")]
    described = [summary.analysis.get(key) for key in ("files", "units", "sources", "descriptions", "target_beta")]
    return fingerprint(figures, [doubt.label for doubt in summary.verdict.doubts], repr(described))


def problem_files(analysis: Analysis) -> dict[str, Any]:
    """Those that the problem names, smallest first. One that the model was only seen to read may be a secret."""
    stated = sorted((file for file in analysis["files"] if file["is_stated"]), key=lambda file: file["size"])
    contents, left_out, room, secrets = {}, [], MAX_FILE_BYTES, Secrets(())
    for file, name in zip(stated, _names([file["path"] for file in stated]), strict=True):
        try:
            data = Path(file["path"]).read_bytes() if file["size"] <= room else None
        except OSError:
            data = None
        if data is not None and hashlib.sha256(data).hexdigest() == file["sha256"]:
            contents[f"problem/{name}"] = base64.b64encode(secrets.hidden_in_file(data)).decode()
            room -= len(data)
        else:
            left_out.append(name)
    return {"files": contents, "tags": {"files_not_logged": ", ".join(left_out)} if left_out else {}} if stated else {}


def _names(paths: list[str]) -> list[str]:
    """Below the folder that they share."""
    try:
        root = os.path.commonpath([os.path.dirname(path) for path in paths])
    except ValueError:  # none, or on several drives
        return [path.replace(":", "").replace(os.sep, "/") for path in paths]
    return [Path(path).relative_to(root).as_posix() for path in paths]
