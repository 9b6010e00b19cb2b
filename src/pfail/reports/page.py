"""A summary as one self-contained HTML page."""

import base64
import hashlib
import io
import re
from importlib import resources

from markupsafe import Markup, escape

from pfail.common.errors import Remark
from pfail.core.result import Result
from pfail.core.summary import Summary
from pfail.core.verdict import interval_of
from pfail.experiments.charts import Chart, render_small
from pfail.problem.cover import Cover
from pfail.questions.experiment import Experiment
from pfail.questions.fragility.outcome import Fragility
from pfail.questions.optimum import Optimum
from pfail.reports import findings, inputs, own
from pfail.reports.blocks import Section, shortened
from pfail.reports.maps import Atlas, key_colours
from pfail.reports.stored import Surroundings

MARK = "Made by pfail from run"
"""In every release's page."""
_TITLES = {"run": "failure probability", "optimum": "design"}
_MOST_WARNINGS = 100
_WITH_AN_EXPONENT = re.compile(r"\b\d(\.\d{1,17})?e[-+]\d{1,3}\b")


def page(subject: Result | Experiment, summary: Summary, around: Surroundings, cover: Cover) -> str:
    import jinja2

    additions = own.notes_and_pictures(cover)
    atlas = Atlas(subject.maps if isinstance(subject, Result) else None, summary.analysis)
    sections = [*_findings(subject, summary, around, atlas), *additions, inputs.what_was_analysed(summary.analysis)]
    sections += [*inputs.other_runs(around.others), inputs.to_repeat(summary)]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(image=_image, kind=_kind, shortened=shortened, whole_numbers=_with_whole_numbers)
    script = _resource("turn.js")
    return environment.from_string(_resource("report.html.jinja")).render(
        summary=summary,
        title=_TITLES.get(summary.kind, summary.kind),
        labels=own.labels_of(cover),
        synopsis=inputs.synopsis(summary),
        plain_id=re.sub("[^0-9a-f]", "", summary.run_id),
        notices=around.notices,
        warnings=_listed([text for text in summary.warnings if not isinstance(text, Remark)]),
        remarks=_listed([text for text in summary.warnings if isinstance(text, Remark)]),
        sections=sections,
        key_colours=key_colours(),
        scene=atlas.scene,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        mark=MARK,
    )


def _findings(subject: Result | Experiment, summary: Summary, around: Surroundings, atlas: Atlas) -> list[Section]:
    if isinstance(subject, Result):
        sections = [*findings.of_run(subject, summary, atlas), *findings.by_hand(around.solved)]
        return [*sections, inputs.scope(summary, _has_an_error_bar(subject))]
    if isinstance(subject, Optimum):
        return [*findings.of_optimum(subject, summary), inputs.scope(summary, subject.stop != "budget")]
    sections = findings.of_experiment(subject, summary)
    if isinstance(subject, Fragility):
        return [*sections, inputs.scope(summary, subject.stop == "target")]
    sections += [inputs.scope(summary, subject.has_intervals)] if hasattr(subject, "has_intervals") else []
    return sections + ([inputs.scope(summary, _has_an_error_bar(subject.result))] if hasattr(subject, "result") else [])


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _listed(texts: list[str]) -> list[str]:
    more = len(texts) - _MOST_WARNINGS
    return texts[:_MOST_WARNINGS] + ([f"{more:,} more are not listed."] if more > 0 else [])


def _kind(block: object) -> str:
    return type(block).__name__


def _with_whole_numbers(text: str) -> Markup:
    """A browser would end a line at the sign of an exponent."""
    return Markup(_WITH_AN_EXPONENT.sub(r'<span class="figure">\g<0></span>', str(escape(text))))


def _has_an_error_bar(result: Result) -> bool:
    return bool(interval_of(result)) and result.stop != "unchecked"


def _image(chart: Chart) -> str:
    """As an image, and not inline, so that no text in a chart can become markup."""
    buffer = io.BytesIO()
    render_small(chart, buffer)
    return base64.b64encode(buffer.getvalue()).decode()
