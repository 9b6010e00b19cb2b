"""One self-contained HTML page for a run, a plan, a study or a sweep."""

import base64
import io
import math
import shlex
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

from pfail.core.errors import InputError, as_path, real
from pfail.core.result import Result
from pfail.experiments.charts import Chart, render
from pfail.experiments.check import variables_table
from pfail.experiments.outcome import Outcome
from pfail.experiments.plan import Plan
from pfail.experiments.study import Study
from pfail.experiments.sweep import Sweep
from pfail.experiments.tables import Table
from pfail.pipeline.export import writing
from pfail.pipeline.request import PathLike
from pfail.pipeline.store.tables import Store
from pfail.pipeline.tracking.tracker import Tracker
from pfail.reports.figures import charts_of

_KINDS: dict[str, type[Outcome]] = {kind.kind: kind for kind in (Plan, Study, Sweep)}


def report(
    subject: Result | Outcome | str | None = None,
    output: PathLike = "report.html",
    *,
    store: PathLike | None = None,
    target_beta: float | None = None,
    tracking: str | bool | None = None,
) -> Path:
    """Write the page, and log it to the subject's MLflow run.

    `subject` is a result, a plan, a study or a sweep; or the start of a stored one's `run_id`; or None for the store's
    latest. With a store, a run's page also lists its inputs and how to repeat it.
    """
    output = as_path("The output", output)
    target_beta = None if target_beta is None else real("target_beta", target_beta)
    if store is None:
        if subject is None or isinstance(subject, str):
            raise InputError("Give a result to report on, or a store that holds one.")
        return _publish(
            subject, None, output, target_beta, Tracker.choose(tracking, None, getattr(subject, "name", ""))
        )
    with Store(store, create=False) as opened:
        found = opened.record(
            subject if subject is None or isinstance(subject, str) else getattr(subject, "run_id", "?")
        )
        if subject is None or isinstance(subject, str):
            if found is None:
                raise InputError(
                    f"The store {opened.folder} has no finished run{f' {subject!r}' * bool(subject)}. "
                    "Run one, or check the name."
                )
            _, kind, data = found
            subject = Result.from_dict(data["results"][0]) if kind == "run" else _KINDS[kind].from_dict(data)
        writable = opened if opened.database.is_writable else None
        return _publish(
            subject,
            found and found[2].get("context"),
            output,
            target_beta,
            Tracker.choose(tracking, writable, getattr(subject, "name", "")),
        )


def _publish(subject: Any, context: Any, output: PathLike, target_beta: float | None, tracker: Tracker | None) -> Path:
    try:
        text = page(subject, context, target_beta)
        with writing(output) as file:
            file.write(text)
        if tracker and subject.run_id:
            tracker.attach(subject.run_id, "report.html", text)
    finally:
        if tracker:
            tracker.close()
    return Path(output)


def page(subject: Result | Outcome, context: dict[str, Any] | None, target_beta: float | None) -> str:
    import jinja2

    charts = [{"title": chart.title, "caption": chart.caption, "image": _image(chart)} for chart in charts_of(subject)]
    if isinstance(subject, Result):
        parts = _run_parts(subject, context, target_beta)
    else:
        parts = {"kind": subject.kind, "answer": subject.remarks(), "summary": subject.table(), "sections": []}
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    return template.render(name=subject.name, run_id=subject.run_id, warnings=subject.warnings, charts=charts, **parts)


def _image(chart: Chart) -> str:
    """As an image, and not inline, so that no text in a chart can become markup."""
    render([replace(chart, title="")], buffer := io.BytesIO(), "svg")
    return base64.b64encode(buffer.getvalue()).decode()


def _pairs(first: str, second: str, rows: Any) -> Table:
    return Table([("a", first, ""), ("b", second, "")], [{"a": str(a), "b": str(b)} for a, b in rows])


def _run_parts(result: Result, context: dict[str, Any] | None, target_beta: float | None) -> dict[str, Any]:
    sections: list[tuple[str, Table]] = []
    if point := result.details.get("design_point"):
        values = (
            (name, ", ".join(f"{x:.5g}" for x in (value if isinstance(value, list) else [value])[:24] if x is not None))
            for name, value in list(point.items())[:100]
        )
        sections.append(("Most likely failure point", _pairs("Variable", "Value", values)))
    if context:
        more = context["variable_count"] - len(context["variables"])
        sections.append((f"Inputs (and {more:,} more)" if more else "Inputs", variables_table(context["variables"])))
        if context["correlations"]:
            sections.append(
                (
                    "Correlations",
                    _pairs(
                        "Between",
                        "Value",
                        ((f"{a} and {b}", f"{rho:g} ({kind})") for a, b, rho, kind in context["correlations"]),
                    ),
                )
            )
    failures = [(failure["point"], failure["cause"]) for failure in result.details.get("failures", [])]
    sections.append((f"Failed calls: {result.failed_calls or 'none'}", _pairs("Point", "Cause", failures)))
    sections.append(("To repeat this run", _pairs("Setting", "Value", _recipe(result, context))))
    return {
        "kind": "failure probability",
        "answer": _in_words(result, target_beta),
        "summary": _pairs("Quantity", "Value", result.rows()),
        "sections": sections,
    }


def _recipe(result: Result, context: dict[str, Any] | None) -> list[tuple[str, Any]]:
    if not context:
        return [("method", result.method), ("seed", result.seed)]
    stated = {key: value for key, value in context["settings"].items() if value is not None and key != "problem"}
    limits = {key: context["limits"][key] for key in ("cov", "budget", "on_failure")} | {
        key: context[key] for key in ("workers", "learn_from")
    }
    options = {
        key: value
        for key, value in ({key: stated.pop(key) for key in ("method", "seed")} | limits).items()
        if value is not None
    }
    words = [word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", str(value))]
    words += [word for key, value in stated.items() for word in ("--set", f"{key}={value}")]
    command = (
        [("command", shlex.join(["pfail", "run", context["source"], *words]))]
        if context["source"]
        else [*options.items(), *stated.items()]
    )
    return [*command, ("software", context["software"])]


def _in_words(result: Result, target_beta: float | None) -> list[str]:
    from scipy.special import ndtr

    if math.isnan(result.pf):
        return ["The run ended before it had an estimate."]
    if result.pf > 0:
        odds = float(f"{1 / result.pf:.2g}")
        words = [
            f"The probability of failure is {result.pf:.3g}, about 1 in "
            f"{odds:{',.0f' if 10 <= odds < 1e12 else '.2g'}}. The reliability index β is {result.beta:.2f}."
        ]
    else:
        words = ["No failure was found."]
    cost = f"It took {result.calls:,} solver calls."
    words.append(
        f"With 95% confidence it lies between {result.ci[0]:.3g} and {result.ci[1]:.3g}. {cost}"
        if result.ci
        else f"This method is an approximation, and gives no interval. {cost}"
    )
    if target_beta is not None:
        allowed, (low, high) = float(ndtr(-target_beta)), result.ci or (result.pf, result.pf)
        verdict = (
            "is met"
            if high <= allowed
            else "is not met"
            if low > allowed
            else "lies within the interval, so this run cannot tell whether it is met"
        )
        words.append(
            f"The target β = {target_beta:g} (Pf at most {allowed:.3g}) "
            f"{verdict}{', subject to the warnings below' * bool(result.warnings)}."
        )
    return words
