"""What a plan, a study, a sweep and a check have in common."""

import dataclasses
import html
import json
import os
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from pfail.core.result import FORMAT_VERSION, Result, plain, read_warnings, saved_warnings
from pfail.pipeline.export import writing
from pfail.questions.tables import Table


@dataclass(frozen=True, kw_only=True)
class Outcome:
    kind: ClassVar[str]
    name: str
    run_id: str = ""
    solver_runs: int = 0
    warnings: list[str] = field(default_factory=list)

    def table(self) -> Table:
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """Sentences that go under the table."""
        return []

    def opening(self) -> list[str]:
        """Sentences that go above the table."""
        return []

    def to_dict(self) -> dict[str, Any]:
        def convert(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: convert(each) for key, each in value.items()}
            if isinstance(value, list):
                return [*map(convert, value)]
            return value.to_dict() if isinstance(value, Result | Outcome) else value

        fields = {item.name: convert(getattr(self, item.name)) for item in dataclasses.fields(self)}
        return plain({"format_version": FORMAT_VERSION, "kind": self.kind} | fields | saved_warnings(self.warnings))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        fields = {item.name: data[item.name] for item in dataclasses.fields(cls) if item.name in data}
        fields["warnings"] = read_warnings(data)
        return cls(**fields)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        with writing(path) as file:
            file.write(self.table().csv())

    def __str__(self) -> str:
        table = self.table()
        return "\n".join(
            [
                f"{self.name}: {self.kind}",
                *self.opening(),
                *([str(table)] if table.rows else []),
                *self.remarks(),
                *(f"Warning: {text}" for text in self.warnings),
            ]
        )

    def _repr_html_(self) -> str:
        above, below = (
            "".join(f"<p>{html.escape(text)}</p>" for text in texts)
            for texts in (self.opening(), [*self.remarks(), *self.warnings])
        )
        return above + self.table().html() + below
