"""The sections that say what was analysed, and how to repeat it."""

import datetime
import os
import re
from functools import partial
from typing import Any

import numpy as np

from pfail.common.text import first_of
from pfail.common.version import __version__
from pfail.core.summary import Summary
from pfail.core.verdict import State
from pfail.experiments.charts import Chart
from pfail.problem.analysis import Analysis, Variable
from pfail.problem.outputs import UNNAMED
from pfail.questions.tables import COUNT, PERCENT, SCIENTIFIC
from pfail.reports import drawing, terms
from pfail.reports.blocks import Charts, Code, Note, Section, facts, left_out, listing, shortened
from pfail.variables.copula import Copula

_MOST_VARIABLES, _MOST_ROWS, _MOST_RUNS, _MOST_QUOTED = 1200, 300, 12, 12  # keep the page under 2 MB
_DOTS, _MOST_TESTS = 800, 200
_TEXT_OF_VARIABLES = 120_000  # characters in one column
_IN_THE_FILES = "The problem's files have them all."
_ON_FAILURE = {
    "stop": "stops the run.",
    "fail": "counts as a collapse of the structure.",
    "bound": "counts as a failure, and the interval reaches down to Pf with such calls counted as safe.",
}


def when(analysis: Analysis) -> str:
    if "date" not in analysis:
        return ""
    date = datetime.datetime.fromisoformat(analysis["date"])
    return f"{date:%Y-%m-%d %H:%M} UTC{date:%z}"


def synopsis(summary: Summary) -> str:
    analysis, named = summary.analysis, f"{summary.kind.capitalize()} {summary.run_id}".strip()
    if "parts" not in analysis:
        return f"{named}."
    counts = ((analysis["variable_count"], "variable"), (len(analysis["checks"]), "check"))
    sizes = " and ".join(f"{count:,} {what}{'' if count == 1 else 's'}" for count, what in counts)
    model = shortened(analysis["parts"][0]["text"], 120)
    return f"{named}, of {when(analysis)}, with {sizes}. Model: {'the checks alone' if model == '0' else model}."


def what_was_analysed(analysis: Analysis) -> Section:
    if "variables" not in analysis:
        text = (
            "This result does not carry its inputs. If it is part of a study or a sweep, report that. Otherwise run it"
        )
        return Section("What was analysed", [f"{text} again with the same store, which repeats no solver call."])
    parts = [_variables(analysis), *_tests(analysis), _dependence(analysis), *_derived(analysis)]
    if "parts" in analysis:
        parts += [_model(analysis), _rules(analysis), *_files(analysis)]
    else:
        parts += [
            Section("Model", ["An earlier release made this run, and kept no account of the model. Run it again."])
        ]
    return Section("What was analysed", parts)


def _labels(analysis: Analysis, name: str) -> dict[str, Any]:
    kinds = {"unit": analysis.get("units"), "source": analysis.get("sources"), "about": analysis.get("descriptions")}
    return {key: (texts or {}).get(name) for key, texts in kinds.items()}


def _variable(analysis: Analysis, row: Variable) -> dict[str, Any]:
    low, _, high = row["fractiles"]
    stated = re.sub(r"(test values), [0-9a-f]{12}", r"\1", row["stated"])  # their digest; they are listed
    spread = {} if row["stated"] == "constant" else {"std": row["std"], "low": low, "high": high}
    unused = " (not used)" if row["used_by"] == "nothing" else ""
    return (
        {"name": row["name"] + unused, "stated": stated, "mean": row["mean"]} | spread | _labels(analysis, row["name"])
    )


def _variables(analysis: Analysis) -> Section:
    shown = analysis["variables"][:_MOST_VARIABLES]
    columns = [
        ("name", "Variable", ""),
        ("about", "What it is", ""),
        ("unit", "Unit", ""),
        ("stated", "Distribution", ""),
    ]
    columns += [("mean", "Mean", ".5g"), ("std", "Std", ".4g"), ("low", "5%", ".4g"), ("high", "95%", ".4g")]
    longest = min(_TEXT_OF_VARIABLES // max(len(shown), 1), 1000)
    rows = [_variable(analysis, row) for row in shown]
    notes = ["Std is the standard deviation, and cov is that over the mean. 5% and 95% are fractiles."]
    if any("size=" in row["stated"] for row in shown):
        notes.append("size=n stands for n independent variables.")
    notes += [text for word, text in terms.OF_VARIABLES.items() if any(word in row["stated"] for row in shown)]
    for key in ("unit", "source"):
        if missing := sum(not row[key] for row in rows):
            notes.append(f"No {key} was stated" + (f" for {missing:,} of them" if missing < len(rows) else "") + ".")
    notes.append("pfail converts no units.")
    more = left_out(len(shown), analysis["variable_count"], "variables", _IN_THE_FILES)
    return Section(
        "Variables", [listing([*columns, ("source", "Source", "")], rows, longest), Note(" ".join(notes)), *more]
    )


def _tests(analysis: Analysis) -> list[Section]:
    fitted = [row for row in analysis["variables"] if "tests" in row][:_MOST_ROWS]
    rows = [(row["name"], first_of([f"{x:.6g}" for x in row["tests"]], _MOST_TESTS)) for row in fitted]
    return [Section("Test values", [facts(rows)])] if rows else []


def _dependence(analysis: Analysis) -> Section:
    stated = analysis.get("correlations", [])
    is_conditional = any("'" in row["stated"].replace("size='t'", "") for row in analysis["variables"])
    copulas = [block for copula in analysis.get("copulas", [])[:_MOST_QUOTED] for block in _copula(copula)]
    others = "All other variables are independent" if stated or copulas else "The variables are independent"
    others += ", except where a distribution above names another variable." if is_conditional else "."
    if not stated:
        return Section("Dependence", [*copulas, others])
    rows = [{"pair": f"{a} and {b}", "rho": rho, "kind": kind} for a, b, rho, kind in stated[:_MOST_ROWS]]
    table = listing([("pair", "Between", ""), ("rho", "Correlation", "g"), ("kind", "Kind", "")], rows)
    more = left_out(len(rows), analysis.get("correlation_count", len(stated)), "correlations", _IN_THE_FILES)
    return Section(
        "Dependence", [*copulas, table, *more, f"These are joined by a Gaussian copula (the Nataf model). {others}"]
    )


def _copula(stated: dict[str, Any]) -> list[Any]:
    names, dof = stated["names"], f" and {stated['dof']:g} degrees of freedom" if stated["dof"] else ""
    family = stated["family"].capitalize()
    text = f"{first_of(names, 12)} are joined by a {family} copula with θ = {stated['theta']:.4g}{dof}."
    text += f" It is rotated by {stated['rotation']}°." if "rotation" in stated else ""
    scores = Copula(**stated).scores(np.random.default_rng(0).standard_normal((_DOTS, 2)))
    draw = partial(drawing.pair, "normal score", scores.T, (names * 2)[:2])
    return [
        text,
        Charts([Chart("Copula", "Samples of a pair, each variable on the scale of a standard normal one.", draw)]),
    ]


def _derived(analysis: Analysis) -> list[Section]:
    each = analysis.get("derived", {})
    rows = [{"name": name, "text": text} | _labels(analysis, name) for name, text in list(each.items())[:_MOST_ROWS]]
    columns = [("name", "Quantity", ""), ("text", "Definition", ""), ("unit", "Unit", ""), ("about", "What it is", "")]
    more = left_out(len(rows), len(each), "quantities", _IN_THE_FILES)
    return [Section("Derived quantities", [listing([*columns, ("source", "Source", "")], rows), *more])] if rows else []


def _model(analysis: Analysis) -> Section:
    parts = analysis["parts"][: 2 * _MOST_ROWS]
    blocks: list[Any] = [facts((part["role"], shortened(part["text"], 600)) for part in parts)]
    blocks += left_out(len(parts), len(analysis["parts"]), "parts", _IN_THE_FILES)
    quoted = list(dict.fromkeys(part["code"] for part in parts if part["code"]))
    blocks += [*map(Code, quoted[:_MOST_QUOTED]), *left_out(_MOST_QUOTED, len(quoted), "functions", _IN_THE_FILES)]
    outputs = {name: text for part in parts for name, text in part["outputs"].items()}
    known = {*(row["name"] for row in analysis["variables"]), *analysis["derived"], *analysis["checks"]} - {UNNAMED}
    is_whole = analysis["variable_count"] == len(analysis["variables"])
    labelled = (name for name in (*analysis["units"], *analysis["descriptions"]) if is_whole and name not in known)
    outputs = dict.fromkeys(labelled, "") | outputs
    rows = [{"name": name, "rule": rule} | _labels(analysis, name) for name, rule in list(outputs.items())[:_MOST_ROWS]]
    columns = [("name", "Output", ""), ("about", "What it is", ""), ("unit", "Unit", ""), ("rule", "Read as", "")]
    blocks += [listing(columns, rows), *left_out(len(rows), len(outputs), "outputs", _IN_THE_FILES)] if rows else []
    blocks.append(Note(f"A solver call that gives no answer {_ON_FAILURE[analysis['on_failure']]}"))
    return Section("Model", blocks)


def _rules(analysis: Analysis) -> Section:
    each = analysis["checks"]
    rows = [{"name": name, "rule": rule} | _labels(analysis, name) for name, rule in list(each.items())[:_MOST_ROWS]]
    columns = [("name", "Check", ""), ("rule", "Safe while", ""), ("about", "What it is", ""), ("unit", "Unit", "")]
    more = left_out(len(rows), len(each), "checks", _IN_THE_FILES)
    table = listing([*columns, ("source", "Source", "")], rows)
    return Section("What counts as failure", [table, *more, shortened(analysis["system"], 5000)])


def _files(analysis: Analysis) -> list[Section]:
    def near(path: str) -> str:
        return path.removeprefix(os.path.join(analysis["folder"], ""))

    rows = [dict(file) | {"path": near(file["path"])} for file in analysis["files"]]
    if not rows:
        return []
    table = listing([("path", "File", ""), ("size", "Bytes", COUNT), ("sha256", "SHA-256", "")], rows)
    blocks = [table, *left_out(len(rows), analysis["file_count"], "files", "They lie in the folders above.")]
    blocks.append(Note("SHA-256 is a digest of a file as it was for this run. The program sha256sum gives it again."))
    if not analysis["is_as_filed"]:
        blocks.append(
            "The problem was changed in Python after its file was read. The tables above show it as it was run."
        )
    return [Section("Files", blocks)]


def scope(summary: Summary, has_interval: bool) -> Section:
    covers = (
        "It covers the error of the calculation: that of sampling, and for the adaptive method that of its surrogate, "
        "which solver calls at random points measure and correct."
    )
    beyond = (
        "errors in the model, its mesh or its checks; errors in the distributions and their dependence, or the "
        "uncertainty of a fit that is not predictive; or a small region of failure that no solver call came near."
    )
    period = "Pf is for the period that the loads' distributions stand for, and the target must be for the same."
    if not has_interval:
        return Section(
            "What the figures leave out",
            [f"The error of the calculation is unknown. Nor do they allow for {beyond}", period],
        )
    blocks = [covers, f"It does not cover {beyond}", period]
    if summary.verdict.state is State.MET:
        blocks.append(
            "The verdict is about this model and these inputs. Whether they suit the structure is for the checker."
        )
    return Section("What the interval covers", blocks)


def other_runs(others: list[dict[str, Any]]) -> list[Section]:
    columns = [("run_id", "Run", ""), ("method", "Method", ""), ("state", "State", ""), ("inputs", "Inputs", "")]
    columns += [("calls", "Calls", COUNT), ("pf", "Pf", SCIENTIFIC), ("cov", "CoV", PERCENT)]
    more = left_out(_MOST_RUNS, len(others), "runs", "pfail status lists them.")
    note = Note("Latest first. Judge a finished run by its CoV. Inputs are compared with those of this page.")
    return (
        [Section("Other runs of this problem", [listing(columns, others[:_MOST_RUNS]), note, *more])] if others else []
    )


def to_repeat(summary: Summary) -> Section:
    analysis = summary.analysis
    blocks: list[Any] = [Code(shortened(analysis["command"], 20_000))] if "command" in analysis else []
    is_python, target = analysis.get("command", "").startswith("pf."), summary.verdict.target_beta
    if blocks and target != analysis.get("target_beta"):
        judged = f"pf.report(result, target_beta={target})" if is_python else f"pfail report --target-beta {target}"
        blocks += ["This page judges the result by another target. To get its verdict, go on with:", Code(judged)]
    if is_python:
        blocks.append(Note("In Python, after import pfail as pf, and with the problem as it is described above."))
    if rests_on := analysis.get("rests_on"):
        blocks.append(Note(f"The figures also rest on {rests_on}, so a repeat agrees only within its interval."))
    settings = analysis.get("settings", {}) | ({} if blocks else analysis.get("limits", {}))
    stated = ", ".join(f"{key} = {value}" for key, value in settings.items() if value is not None and key != "problem")
    rows = [
        ("In the folder", analysis.get("folder")),
        ("Settings", shortened(stated, 2000)),
        ("Run on", when(analysis)),
    ]
    rows += [("Solver", ", ".join(analysis.get("solver_versions", ())))]
    rows += [("Software", analysis.get("software")), ("Page made by", f"pfail {__version__}")]
    return Section(f"To repeat this {summary.kind}", [*blocks, facts(rows)])
