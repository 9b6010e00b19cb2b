"""The problem file's JSON Schema, made from the classes that check such a file."""

from typing import Any

from pfail.files import assessment, design, problem_file
from pfail.problem import resources
from pfail.problem.cover import Cover
from pfail.solvers.outputs import Output
from pfail.solvers.results.output import RuledOutput
from pfail.variables.families import _SPELLINGS

MEANINGS = {
    "name": "Heads the report and names the MLflow experiment",
    "version": "Change it to set the stored calls aside",
    "variables": "A distribution or a constant for each name, or the path of a table of them",
    "correlation": 'Pearson correlations, as [["E", "A", 0.3]]',
    "rank_correlation": "Spearman correlations, in the same form",
    "response": "The slow side, S: an expression or a solver",
    "capacity": "In place of checks, the cheap side, R. Failure is S >= R",
    "limit_state": "g, in place of a response and a capacity. Failure is g <= 0",
    "checks": "Named inequalities that hold while the structure is safe",
    "derived": "Named expressions of the variables",
    "margin": "An expression in R and S, in place of R - S",
    "system": '"series", "parallel", or a list of cut sets',
    "on_failure": 'What a failed call does: "stop", "fail" or "bound"',
    "retries": "How often a failed call is tried again",
    "ignore": "Files and variables that the model reads, but that do not affect its answers. They are kept secret",
    "target_beta": "The reliability index that the verdict is about",
    "annual_target_beta": "With time or a hazard, the one for a single year",
    "about": "A description, for the report",
    "units": "By name, for the report. Nothing is converted",
    "sources": "By name, for the report",
    "descriptions": "By name, for the report",
    "copulas": "Dependence in which tails go together",
    "given": "Evidence: inequalities that held, measurements, and years survived",
    "time": "The times at which every check must hold: a list, or from, to and step",
    "optimise": "The design to find",
    "report": "The report's job number, notes and pictures",
    "cluster": "What each call asks of Slurm",
}
LABELS = {key: {"type": "string"} for key in ("unit", "source", "description")}
_PARAMETERS = "mean std cov characteristic fractile nominal bias size maximum_of present shift truncate_lower"
_PARAMETERS += " truncate_upper log_mean log_std location scale shape rate lower upper mode shape_lower shape_upper"
_PARAMETERS += " values probabilities files exceedance file column value data predictive prior renewal_rate"


def of(section: Any) -> dict[str, Any]:
    return section.model_json_schema()


def table(keys: Any, **known: Any) -> dict[str, Any]:
    return {"type": "object", "properties": {key: {} for key in keys} | known, "additionalProperties": False}


def variable() -> dict[str, Any]:
    """Other spellings of a family are allowed, and SciPy's have parameters of their own."""
    families = [family.family for family in _SPELLINGS] + ["discrete", "tabulated"]
    stated = table(_PARAMETERS.split(), dist={"type": "string", "examples": families}, field=of(assessment._Field))
    stated["properties"] |= LABELS
    of_scipy = {"type": "object", "required": ["dist"], "properties": {"dist": {"pattern": "^scipy"}}}
    return {"anyOf": [{"type": ["number", "array"]}, stated, of_scipy]}


def solver() -> dict[str, Any]:
    """Its other keys may be named responses, or another package's solver."""
    keys = {key: own for kind in problem_file.KINDS.values() for key, own in of(kind)["properties"].items()}
    rule = table((*Output.KEYS, *RuledOutput.KEYS), **LABELS)
    keys["output"] = {"anyOf": [rule, {"type": "object", "additionalProperties": rule}]}
    keys |= {key: {} for key in (*problem_file.BESIDE_THE_SOLVER, "coarse")}
    return {"type": ["object", "string"], "properties": keys}


def schema() -> dict[str, Any]:
    whole = of(problem_file.ProblemFile)
    parts = {
        "variables": {"type": ["object", "string"], "additionalProperties": {"$ref": "#/$defs/variable"}},
        "response": {"$ref": "#/$defs/solver"},
        "limit_state": {"$ref": "#/$defs/solver"},
        "copulas": {"type": "array", "items": of(assessment._Copula)},
        "on_failure": {"enum": ["stop", "fail", "bound"], "default": "stop"},
        "time": {"anyOf": [{"type": "array"}, table(("from", "to", "step"))]},
        "optimise": of(design._Optimise),
        "report": table(Cover.__annotations__),
        "cluster": table(resources.KEYS),
    }
    keys = {key: parts.get(key, own) | {"description": MEANINGS[key]} for key, own in whole["properties"].items()}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "description": "A pfail problem file"}
    return head | _plain(whole | {"properties": keys, "$defs": {"variable": variable(), "solver": solver()}})


def _plain(part: Any) -> Any:
    """Without pydantic's titles, and the null that TOML lacks."""
    if isinstance(part, list):
        return [_plain(each) for each in part if each != {"type": "null"}]
    if isinstance(part, dict):
        return {key: _plain(each) for key, each in part.items() if key != "title" and each is not None}
    return part
