"""TOML files, checked against a pydantic model, with one clear message for a mistake."""

import re
import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from pfail.common.errors import InputError, brief, suggest
from pfail.common.text import decode, read_bytes

_HINTS = (
    ("[“”‘’]", "Use straight quotes."),
    (r'"[^"]*\\[^"]*"', "Put text that holds a backslash in single quotes."),
    (r"[0-9]\s*%", "Write 10% as 0.1."),
    (r"[0-9],[0-9]", "Write decimals with a point."),
    (r"[=\s,-]\.[0-9]|[0-9]\.(?![0-9])", "A number needs a digit on both sides of its point."),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path)).replace("\xa0", " ").replace("−", "-")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line ([0-9]+)", str(error))
        line = [*text.split("\n"), ""][int(number[1]) - 1].strip() if number else ""
        hints = [hint for pattern, hint in _HINTS if re.search(pattern, line)]
        fix = (
            "Give each name once." if "overwrite" in str(error) or "twice" in str(error) else [*hints, "Correct it."][0]
        )
        cause = "its brackets nest too deep" if isinstance(error, RecursionError) else str(error)[:200]
        raise InputError(
            f"{path} is not valid TOML: {cause}{f' in {brief(line, 90)}' if line else ''}. {fix}"
        ) from None


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, protected_namespaces=())

    @classmethod
    def check(cls, table: Any, place: str) -> Self:
        try:
            return cls.model_validate(table)
        except ValidationError as invalid:
            error = min(invalid.errors(), key=lambda each: each["type"] != "extra_forbidden")
        key = error["loc"][0] if error["loc"] else None
        if error["type"] == "extra_forbidden":
            raise InputError(f"{place} has no key {brief(key)}. {suggest(key, cls.model_fields)}")
        if error["type"] == "missing":
            raise InputError(f"{place} needs '{key}'. Add it.")
        wanted = error["msg"].removeprefix("Input ").replace("dictionary", "table").partition(" or instance")[0]
        raise InputError(f"{f'In {place}, {key}' if key else place} {wanted}, not {brief(error['input'])}.")
