"""A study stated in a TOML file."""

from pathlib import Path
from typing import Any

from pfail.experiments.catalogue import CATALOGUE, load
from pfail.files.toml import Section, read_toml


class _StudyFile(Section):
    problem: str
    methods: list[str] = ["adaptive"]
    seeds: int | list[int] = 20
    settings: dict[str, Any] = {}
    cov: float | None = None
    budget: int | None = None
    reference: float | None = None
    cost_ratio: float | None = None


def study_arguments(name_or_path: str) -> dict[str, Any]:
    """The arguments of `study` that a study file gives; or only the problem, if that is what is named."""
    path = Path(name_or_path)
    if name_or_path in CATALOGUE or path.suffix.lower() != ".toml" or "variables" in (table := read_toml(path)):
        return {"problem": load(name_or_path)}
    stated = _StudyFile.check(table, str(path))
    return stated.model_dump() | {
        "problem": load(stated.problem if stated.problem in CATALOGUE else path.parent / stated.problem)
    }
