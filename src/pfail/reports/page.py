"""A summary as one self-contained HTML page."""

import base64
import io
import re
from importlib import resources

from pfail.core.result import Result
from pfail.core.summary import Summary
from pfail.core.verdict import interval_of
from pfail.experiments.charts import Chart, render_small
from pfail.questions.experiment import Experiment
from pfail.questions.optimum import Optimum
from pfail.reports import findings, inputs
from pfail.reports.blocks import shortened
from pfail.reports.stored import Surroundings

MARK = "Made by pfail from run"
"""In every release's page."""
_TITLES = {"run": "failure probability", "optimum": "design"}
_MOST_WARNINGS = 100


def page(subject: Result | Experiment, summary: Summary, around: Surroundings) -> str:
    import jinja2

    if isinstance(subject, Result):
        sections = [*findings.of_run(subject, summary), inputs.scope(summary, _has_an_error_bar(subject))]
    elif isinstance(subject, Optimum):
        sections = [*findings.of_optimum(subject, summary), inputs.scope(summary, subject.stop != "budget")]
    else:
        sections = findings.of_experiment(subject, summary)
        sections += [inputs.scope(summary, subject.has_intervals)] if hasattr(subject, "has_intervals") else []
        sections += [inputs.scope(summary, _has_an_error_bar(subject.result))] if hasattr(subject, "result") else []
    sections += [inputs.what_was_analysed(summary.analysis), *inputs.other_runs(around.others)]
    more = len(summary.warnings) - _MOST_WARNINGS
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(image=_image, kind=lambda block: type(block).__name__, shortened=shortened)
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(source).render(
        summary=summary,
        title=_TITLES.get(summary.kind, summary.kind),
        synopsis=inputs.synopsis(summary),
        plain_id=re.sub("[^0-9a-f]", "", summary.run_id),
        notices=around.notices,
        warnings=summary.warnings[:_MOST_WARNINGS] + ([f"{more:,} more are not listed."] if more > 0 else []),
        sections=[*sections, inputs.to_repeat(summary)],
        mark=MARK,
    )


def _has_an_error_bar(result: Result) -> bool:
    return bool(interval_of(result)) and result.stop != "unchecked"


def _image(chart: Chart) -> str:
    """As an image, and not inline, so that no text in a chart can become markup."""
    buffer = io.BytesIO()
    render_small(chart, buffer)
    return base64.b64encode(buffer.getvalue()).decode()
