"""The sections that say what was found."""

from collections.abc import Iterator
from typing import Any

from pfail.common.text import first_of
from pfail.core.design_values import distinct, factor_text, points_of
from pfail.core.result import Result
from pfail.core.summary import CheckSummary, Summary, summarise
from pfail.core.verdict import NOT_CONVERGED, why_unsettled
from pfail.problem.analysis import Analysis, unit_of_check
from pfail.problem.outputs import UNNAMED, as_coordinates
from pfail.questions.experiment import Experiment
from pfail.questions.optimum import Optimum
from pfail.questions.solve import Solved
from pfail.questions.tables import PERCENT, shown
from pfail.reports import assessment, terms
from pfail.reports.blocks import Charts, Note, Section, facts, left_out, listing, shortened
from pfail.reports.figures import LEAST_EVIDENCE, charts_of, check_charts, run_charts
from pfail.reports.maps import MOST_CHECKS as MOST_MAPS
from pfail.reports.maps import Atlas

_MOST_CHECKS, _CHARTED_CHECKS, _MOST_PLACES, _MOST_FAILURES = 300, 6, 10, 50
_DESIGN_VALUES = 2400  # rows over all checks, which keeps the page under 2 MB
_MOST_IN_ONE, _MOST_ELEMENTS = 100, 24  # design values of one check, and of one variable that has a size
_IN_THE_RESULT = "pfail run --json gives them all."


def of_experiment(made: Experiment, summary: Summary) -> list[Section]:
    note = Note(terms.OF_TABLES.get(made.kind, "") + terms.OF_INTERVALS * getattr(made, "has_intervals", False))
    used = (
        each.method if isinstance(each, Result) else each["method"] for each in _listed(getattr(made, "results", []))
    )
    methods = facts((f"Method '{name}'", terms.METHODS.get(name)) for name in dict.fromkeys(used))
    table, charts = made.judged_table(summary.verdict.target_beta), charts_of(made, summary.verdict.target_beta)
    sections = [Section("Results", [*([table, note] if table.rows else []), methods, Charts(charts)])]
    sections += [Section(title, [own, *map(Note, notes)]) for title, own, notes in made.further_tables()]
    return sections + ([Section("The run behind them", [facts(summary.figures)])] if summary.figures else [])


def _listed(results: Any) -> Any:
    return results.values() if isinstance(results, dict) else results


def of_optimum(found: Optimum, summary: Summary) -> list[Section]:
    asked, (results, *rest) = found.asked, of_experiment(found, summary)
    lists = ((name, first_of([shown(x) for x in own], _MOST_PLACES)) for name, own in asked["choices"].items())
    brief = [
        ("Minimise", asked["minimise"]),
        *(("Subject to", found.constraint_text(text)) for text in asked["subject_to"]),
    ]
    brief += [(name, f"from {low:g} to {high:g}") for name, (low, high) in asked["bounds"].items()]
    brief += [(name, f"one of {text}") for name, text in lists]
    note = Note("Where a design variable is listed among the variables below, its value there was only the start.")
    sections = [Section("Design", [found.design_table(), facts(brief), note]), results]
    blocks: list[Any] = [Note(f"{terms.OF_DESIGN_VALUES} They come from the surrogate.")]
    analysis = summary.analysis | Analysis(variables=[])  # their means may have moved with the design
    for name, result in found.results.items() if found.stop in ("target", "infeasible") else ():
        own_summary = summarise(result)
        for check in own_summary.checks[: (_MOST_CHECKS if own_summary.has_settled else 0)]:
            own = _design_points(check.details, analysis, _DESIGN_VALUES // _MOST_IN_ONE)
            if own:
                if check.is_only_bounded:
                    own.append(Note("Few or no calls came near it, so these are extrapolated."))
                blocks.append(Section(f"Check: {shortened(name if check.name == UNNAMED else check.name, 200)}", own))
    return sections + ([Section("How this design fails", blocks)] if len(blocks) > 1 else []) + rest


def of_run(result: Result, summary: Summary, atlas: Atlas) -> list[Section]:
    figures = facts([*summary.figures, (f"Method '{result.method}'", terms.METHODS.get(result.method))])
    sections = atlas.where_it_fails(summary.checks[0])
    sections += [Section("Result", [figures, Charts(run_charts(result, summary))])]
    sections += assessment.evidence(summary) + (
        assessment.over_time(result) if result.stop not in NOT_CONVERGED else []
    )
    if len(summary.checks) > 1:
        sections.append(_check_table(summary))
    if result.stop in NOT_CONVERGED or not result.pf > 0:
        why = why_unsettled(result).capitalize() if result.stop in NOT_CONVERGED else "No failure was found"
        sections.append(Section("How it fails", [f"{why}, so no design values or importance are shown."]))
    elif not summary.has_settled:
        why = "In most failures the solver gave no answer, so no check's design values are shown."
        sections.append(Section("How it fails", [why, *_system_points(summary)]))
    else:
        sections.append(_how_it_fails(result, summary, atlas))
    return sections + _failed_calls(result)


def _check_table(summary: Summary) -> Section:
    rows = [
        {
            "name": check.name,
            "pf": check.pf_text,
            "beta": check.beta_text,
            "ci": check.interval_text,
            "share": check.share,
        }
        for check in summary.checks[:_MOST_CHECKS]
    ]
    columns = [("name", "Check", ""), ("pf", "Pf", "s"), ("ci", "95% interval", "s"), ("beta", "β", "s")]
    notes = [
        "Each Pf and β is for that check alone. Share is the part of the structure's failures in which it takes part."
    ]
    if sum(check.share or 0 for check in summary.checks) > 1.005:
        notes.append("Several can fail together, so the shares add to more than 100%.")
    if summary.unsolved_share:
        notes.append(
            f"In {summary.unsolved_share:.0%} of the failures the solver gave no answer. Any check may fail there, "
            "so a check's Pf may be too low, and its interval reaches up to allow for that."
        )
    if any(check.is_only_bounded for check in summary.checks):
        notes.append("Where a Pf is only said to be under some value, too few such failures were seen to measure it.")
    if any(not check.pf_text for check in summary.checks):
        notes.append("This run gives no Pf of its own for a check that has none listed. A converged adaptive run does.")
    more = left_out(len(rows), len(summary.checks), "checks, with smaller shares,", _IN_THE_RESULT)
    return Section("Each check", [listing([*columns, ("share", "Share", PERCENT)], rows), Note(" ".join(notes)), *more])


def _system_points(summary: Summary) -> Iterator[Section]:
    for point in summary.system_points:
        text = f"It lies at a distance of {point['beta']:.2f}, and is no single check's. Take the factors from here."
        yield Section("The system's design point", [text, *_design_values(point, summary.analysis, _MOST_IN_ONE)])


def _how_it_fails(result: Result, summary: Summary, atlas: Atlas) -> Section:
    checks, analysis = summary.checks[:_MOST_CHECKS], summary.analysis
    meaning = terms.OF_DESIGN_VALUES
    if result.method == "adaptive":
        meaning += " Both come from the surrogate."
    if summary.unsolved_share:
        meaning += " They may lie where the solver gave no answer, and where the surrogate's error is unknown."
    if len(checks) == 1:
        meaning += terms.OF_MEAN_IMPORTANCE if result.method == "adaptive" and "prior" not in result.details else ""
        own = _of_check(checks[0], result, analysis, _MOST_IN_ONE)
        return Section("How it fails", [Note(meaning), *own, *_pictures(0, checks[0], result, analysis, atlas)])
    blocks: list[Any] = [Note(meaning)]
    if not any(check.details for check in checks):
        fix = "These are the system's." if "prior" in result.details else "A new run of the adaptive method gives them."
        blocks.append(f"This run has no design values for each check. {fix}")
        return Section("How it fails", [*blocks, *_design_values(result.details, analysis, _MOST_IN_ONE)])
    blocks += _system_points(summary)
    room = min(_DESIGN_VALUES // len(checks), _MOST_IN_ONE)
    for k, check in enumerate(checks):
        rule = analysis.get("checks", {}).get(check.name)
        opening = [f"Safe while {shortened(rule, 400)}."] if rule else []
        own = [*_of_check(check, result, analysis, room), *_pictures(k, check, result, analysis, atlas)]
        blocks.append(Section(f"Check: {shortened(check.name, 200)}", [*opening, *own]))
    if len(checks) > _CHARTED_CHECKS:
        mapped = f" The first {MOST_MAPS} have their maps." if result.maps and result.maps.checks else ""
        blocks.insert(
            1,
            Note(f"The checks are in order of their shares, and only the first {_CHARTED_CHECKS} have charts.{mapped}"),
        )
    return Section("How it fails", blocks)


def _of_check(check: CheckSummary, result: Result, analysis: Analysis, room: int) -> list[Any]:
    blocks: list[Any] = [_evidence(check, analysis)] if result.method == "adaptive" and result.calls > 1 else []
    if check.places:
        places = "; ".join(_placed(place) for place in check.places[:_MOST_PLACES])
        more = f"; and {len(check.places) - _MOST_PLACES} more" if len(check.places) > _MOST_PLACES else ""
        blocks.append(f"It fails at {places}{more}. Places with under 1% of its failures are not listed.")
    if not check.details.get("design_point"):
        blocks.append("This run found no design point for it.")
    elif check.is_only_bounded:
        blocks.append("Few or no solver calls came near its failure, so these design values are extrapolated.")
    return blocks + _design_points(check.details, analysis, room, "over_time" in result.details)


def _pictures(rank: int, check: CheckSummary, result: Result, analysis: Analysis, atlas: Atlas) -> list[Any]:
    """The governing check's map is at the head of the page."""
    blocks = atlas.of_beta(check) if 0 < rank < MOST_MAPS else []
    blocks += atlas.at_the_design_point(check, rank == 0) if rank < MOST_MAPS else []
    fields = {name: points for name, points in analysis.get("fields", {}).items() if name not in atlas.random_fields}
    charts = check_charts(check, result, analysis | Analysis(fields=fields)) if rank < _CHARTED_CHECKS else []
    return blocks + ([Charts(charts)] if charts else [])


def by_hand(solved: list[Solved]) -> list[Section]:
    blocks: list[Any] = [block for own in solved for block in (*own.opening(), own.table())]
    note = (
        "A check's row has its side that comes from the solver, or else its margin. At a design point that is "
        "near its limit."
    )
    return [Section("A check by hand", [*blocks, Note(note)])] if blocks else []


def _evidence(check: CheckSummary, analysis: Analysis) -> str:
    error = check.details.get("surrogate_error")
    if not error or error["points"] < LEAST_EVIDENCE:
        count = error["points"] if error else 0
        return (
            f"Only {count} of the calls came near this check, too few to show the surrogate's error on it alone. "
            "That does not affect the verdict: the interval of Pf rests on all the calls that tested the surrogate."
        )
    unit = unit_of_check(analysis, check.name) or "in the check's own units"
    size = f"{error['rms']:.3g} {unit}".strip() if error["rms"] is not None else "very large"
    text = f"The surrogate's error was {size}, in root mean square, on {error['points']} calls that it had not seen."
    if error.get("scatter") and error["rms"] is not None:
        subject = "the check's two sides" if check.name != UNNAMED else "response and capacity"
        text += f" That is {error['rms'] / error['scatter']:.1%} of the scatter of {subject}."
    return text


def _design_points(details: dict[str, Any], analysis: Analysis, room: int, is_over_time: bool = False) -> list[Any]:
    points = distinct(points_of(details)) if is_over_time else points_of(details)
    if len(points) < 2:
        return _design_values(details, analysis, room)
    blocks: list[Any] = []
    for number, point in enumerate(points, 1):
        blocks.append(f"Design point {number} of {len(points)}, at a distance of {point['beta']:.2f}:")
        blocks += _design_values(point, analysis, room if room == _MOST_IN_ONE else max(room // len(points), 1))
    return blocks


def _design_values(details: dict[str, Any], analysis: Analysis, room: int) -> list[Any]:
    point, importance = details.get("design_point") or {}, details.get("importance") or {}
    known = {row["name"]: row for row in analysis.get("variables", [])}
    is_constant = {name for name, row in known.items() if row["stated"] == "constant"}
    names = [name for name in details.get("alpha", point) if name not in is_constant]
    factors = details.get("partial_factors", {})
    names.sort(key=lambda name: -(importance.get(name) or 0))
    rows = [
        {
            "name": name,
            "unit": analysis.get("units", {}).get(name),
            "mean": known[name]["mean"] if name in known else None,
            "value": _values(point[name], _MOST_ELEMENTS if room == _MOST_IN_ONE else 4),
            "importance": importance.get(name),
            "alpha": details.get("alpha", {}).get(name),
            "characteristic": factors.get(name, {}).get("characteristic"),
            "factor": factor_text(factors.get(name)),
        }
        for name in names[:room]
    ]
    columns = [("name", "Variable", ""), ("unit", "Unit", ""), ("mean", "Mean", ".5g")]
    is_plain = not any(isinstance(point[name], list) for name in names[:room])
    columns += [
        ("value", "Design value", ("s" if is_plain else "")),
        ("alpha", "α", "+.2f"),
        ("importance", "Importance", PERCENT),
    ]
    columns += [("characteristic", "Characteristic", ".5g"), ("factor", "Partial factor", "s")]
    more = left_out(len(rows), len(names), "variables, of less importance,", _IN_THE_RESULT)
    return [listing(columns, rows, 1000), *more] if rows else []


def _values(value: Any, most: int) -> str:
    each = [x for x in (value if isinstance(value, list) else [value]) if x is not None]
    if len(each) > most:
        return f"{len(each):,} values from {shown(min(each), '.5g')} to {shown(max(each), '.5g')}"
    return ", ".join(shown(x, ".5g") for x in each)


def _failed_calls(result: Result) -> list[Section]:
    if not result.failed_calls:
        return []
    rows = result.details.get("failures", [])[:_MOST_FAILURES]
    table = listing([("point", "Point", ""), ("cause", "Cause", "")], rows, 1000)
    return [
        Section("Failed calls", [table, *left_out(len(rows), result.failed_calls, "calls", "pfail export has all.")])
    ]


def _placed(place: dict[str, Any]) -> str:
    at = f" at {as_coordinates(place['at'])}" if "at" in place and place["index"] >= 0 else ""
    return f"{place['place']}{at} ({place['share']:.0%})"
