"""The one result type, and its file format."""

import dataclasses
import json
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError, Remark, as_path
from pfail.common.own_files import replacing
from pfail.core import parts
from pfail.core.findings import Findings
from pfail.core.maps import Maps
from pfail.core.summary import summarise

FORMAT_VERSION = 1


def plain(value: Any) -> Any:
    """Built-in types only, with None for NaN and ±∞, as strict JSON needs."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def saved_warnings(warnings: list[str]) -> dict[str, list[str]]:
    return {"warnings": warnings, "remarks": [warning for warning in warnings if isinstance(warning, Remark)]}


def read_warnings(data: dict[str, Any]) -> list[str]:
    return [Remark(warning) if warning in data.get("remarks", ()) else warning for warning in data["warnings"]]


@dataclass(frozen=True, kw_only=True)
class Result(Findings):
    """A failure probability, how far to trust it, and what it cost. docs/results.md explains each field."""

    maps: Maps | None = field(default=None, repr=False, compare=False)

    @property
    def checks(self) -> dict[str, parts.Check]:
        """By name, likeliest first."""
        return {check.name: parts.Check.of(check, self) for check in summarise(self).checks}

    @property
    def prior(self) -> parts.Figure | None:
        """Pf before the evidence."""
        prior = self.details.get("prior")
        return parts.figure(self, prior["pf"], prior["ci"]) if prior else None

    @property
    def over_time(self) -> parts.Life | None:
        return parts.Life.of(self) if "over_time" in self.details else None

    @property
    def means(self) -> dict[str, parts.Figure]:
        """Of the functions that the run was given as `means`."""
        return {name: parts.figure(self, x["value"], x["ci"]) for name, x in self.details.get("means", {}).items()}

    @property
    def verdict(self) -> str:
        """Against the problem's `target_beta`: "met", "not met", "cannot be confirmed" or "no target"."""
        return str(summarise(self).verdict.state)

    def to_dict(self) -> dict[str, Any]:
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(Findings)}
        return plain(
            {"format_version": FORMAT_VERSION, "verdict": self.verdict} | fields | saved_warnings(self.warnings)
        )

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Result":
        if data["format_version"] > FORMAT_VERSION:
            raise InputError(f"The result has format {data['format_version']}, newer than this pfail's. Upgrade pfail.")
        fields = {item.name: data[item.name] for item in dataclasses.fields(Findings) if item.name != "analysis"}
        fields |= {"analysis": data.get("analysis"), "warnings": read_warnings(data)}
        pf = math.nan if fields["pf"] is None else fields["pf"]
        endless = {0.0: math.inf, 1.0: -math.inf}.get(pf, math.nan)
        fields |= {"pf": pf, "beta": endless if fields["beta"] is None else fields["beta"]}
        fields["ci"] = fields["ci"] and tuple(fields["ci"])
        fields["bounds"] = tuple(math.nan if end is None else end for end in fields["bounds"])
        return cls(**fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        path = as_path("The result's file", path)
        with replacing(path):
            path.write_text(self.to_json() + "\n", encoding="utf-8")

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Result":
        try:
            return cls.from_dict(json.loads(Path(path).read_bytes()))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not a result file ({error}). Give one written by save() or --json.") from None

    def __str__(self) -> str:
        return summarise(self).text()

    def _repr_html_(self) -> str:
        return summarise(self).html()
