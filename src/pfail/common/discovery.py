"""Finds the classes that a package's files define, so that a new method, surrogate or solver is one new file."""

import importlib
import pkgutil
from typing import Any


def declared_in(package: str, attribute: str) -> dict[str, Any]:
    """Its classes that give themselves a text as `attribute`, by that text. This imports every file of it."""
    found = {}
    for file in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        for thing in vars(importlib.import_module(file.name)).values():
            if isinstance(thing, type) and isinstance(name := vars(thing).get(attribute), str):
                found[name] = thing
    return found
