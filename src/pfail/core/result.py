"""The one result type, and its file format."""

import dataclasses
import html
import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pfail.core.errors import InputError, as_path

FORMAT_VERSION = 1
_LISTED_CHECKS, _LISTED_PLACES = 12, 3  # in a summary, which should fit on a screen
STOPS = {
    "target": "reached the target",
    "done": "done",
    "budget": "the budget ran out",
    "stalled": "stalled",
    "waiting": "waiting for calls",
}


def plain(value: Any) -> Any:
    """Built-in types only, with None for NaN and ±∞, as strict JSON needs."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _check_rows(checks: dict[str, dict[str, Any]]) -> list[tuple[str, str]]:
    rows = []
    for name, check in sorted(checks.items(), key=lambda item: -item[1]["share"])[:_LISTED_CHECKS]:
        pf, ci, share = check["pf"], check["ci"], f"in {check['share']:.0%} of failures"
        if pf is None:
            own = ""
        elif ci and not ci[0]:
            own = f"under {ci[1]:.2e}, "
        else:
            own = f"{pf:.2e}" + (f" ({ci[0]:.2e} to {ci[1]:.2e}), " if ci else ", ")
        rows.append(("Check", f"{name}: {own}{share}"))
    more = len(checks) - len(rows)
    return rows + [("Check", f"{more:,} more, with smaller shares, are in the details")] * bool(more)


def _place_rows(places: dict[str, list[dict[str, Any]]], has_modes: bool) -> list[tuple[str, str]]:
    rows = []
    for name, own in list(places.items())[:_LISTED_CHECKS]:
        texts = [f"{place['place']} ({place['share']:.0%})" for place in own[:_LISTED_PLACES]]
        texts += [f"{len(own) - _LISTED_PLACES} more"] * (len(own) > _LISTED_PLACES)
        rows.append(("Fails at", f"{name}: " * has_modes + "; ".join(texts)))
    return rows


@dataclass(frozen=True, kw_only=True)
class Result:
    """A failure probability, how far to trust it, and what it cost. docs/results.md explains each field."""

    pf: float
    beta: float
    cov: float | None
    ci: tuple[float, float] | None
    calls: int
    solver_runs: int
    failed_calls: int
    bounds: tuple[float, float]
    capacity_samples: int
    solver_seconds: float
    stop: str
    method: str
    seed: int
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    name: str = "pfail"
    run_id: str = ""
    resumed: bool = False

    @property
    def variance(self) -> float | None:
        return None if self.cov is None else (self.cov * self.pf) ** 2

    def to_dict(self) -> dict[str, Any]:
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return plain({"format_version": FORMAT_VERSION, **fields})

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Result":
        if data["format_version"] > FORMAT_VERSION:
            raise InputError(f"The result has format {data['format_version']}, newer than this pfail's. Upgrade pfail.")
        fields = {item.name: data[item.name] for item in dataclasses.fields(cls)}
        pf = math.nan if fields["pf"] is None else fields["pf"]
        endless = {0.0: math.inf, 1.0: -math.inf}.get(pf, math.nan)
        fields |= {"pf": pf, "beta": endless if fields["beta"] is None else fields["beta"]}
        fields["ci"] = fields["ci"] and tuple(fields["ci"])
        fields["bounds"] = tuple(math.nan if end is None else end for end in fields["bounds"])
        return cls(**fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        try:
            as_path("The result's file", path).write_text(self.to_json() + "\n", encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path} cannot be written ({error.strerror}). Name another file.") from None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Result":
        try:
            return cls.from_dict(json.loads(Path(path).read_bytes()))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not a result file ({error}). Give one written by save() or --json.") from None

    def rows(self) -> list[tuple[str, str]]:
        """The summary, as a label and a text for each line."""
        known = not math.isnan(self.pf)
        rows = [("Pf", f"{self.pf:.3e}" if known else "unknown")]
        rows.append(("95% interval", f"{self.ci[0]:.3e} to {self.ci[1]:.3e}" if self.ci else "none: an approximation"))
        rows += [("CoV", f"{self.cov:.1%}" if self.cov >= 1e-3 else f"{self.cov:.1e}")] if self.cov is not None else []
        rows += [("beta", f"{self.beta:.3f}")] if known else []
        cached = self.calls - self.solver_runs
        split = f" ({self.solver_runs:,} run, {cached:,} from the store)" if cached else ""
        rows.append(("Solver calls", f"{self.calls:,}{split}, {self.solver_seconds:.3g} s"))
        if repeated := self.details.get("repeated_calls"):
            rows.append(("Repeated calls", f"{repeated:,} more, to tell failed calls from an outage"))
        if aside := self.details.get("not_reused"):
            rows.append(("Not reused", f"{aside['calls']:,} stored calls, since {aside['changed']} has changed"))
        if self.failed_calls:
            spread = f"Pf is {self.bounds[0]:.3e} if they are safe, {self.bounds[1]:.3e} if not"
            rows.append(("Failed calls", f"{self.failed_calls:,}: {spread}"))
        rows += [("Capacity samples", f"{self.capacity_samples:,}")] if self.capacity_samples else []
        if len(checks := self.details.get("checks", {})) > 1:
            rows += _check_rows(checks)
        elif modes := self.details.get("modes"):
            rows.append(("Modes", ", ".join(f"{name} {mode['share']:.0%}" for name, mode in modes.items())))
        rows += _place_rows(self.details.get("places", {}), bool(self.details.get("modes")))
        resumed = ", resumed from the store" if self.resumed else ""
        rows.append(("Run", f"{self.method}, seed {self.seed}, {STOPS[self.stop]}{resumed}"))
        return rows + [("Id", self.run_id)] * bool(self.run_id)

    def __str__(self) -> str:
        lines = [f"  {label:<17}{text}" for label, text in self.rows()]
        return "\n".join([self.name, *lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        rows = [*self.rows(), *(("Warning", warning) for warning in self.warnings)]
        cells = "".join(
            f'<tr><th style="text-align:left">{label}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for label, text in rows
        )
        return f"<table><caption><b>{html.escape(self.name)}</b></caption>{cells}</table>"
