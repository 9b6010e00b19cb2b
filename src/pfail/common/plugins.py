"""Finds methods, surrogates and solvers: in pfail's own files, and by the entry points of other packages."""

import importlib
import pkgutil
from importlib.metadata import entry_points
from typing import Any

from pfail.common.errors import InputError, brief

_PACKAGES = {"methods": "pfail.estimators", "surrogates": "pfail.models", "solvers": "pfail.solvers"}


class Registry:
    """`kind` is "methods", "surrogates" or "solvers". Another package's class is imported only when it is asked for."""

    def __init__(self, kind: str) -> None:
        self._own = _declared_in(_PACKAGES[kind], "file_key" if kind == "solvers" else "name")
        self._others = {entry.name: entry for entry in entry_points(group=f"pfail.{kind}")}
        self.names = [*self._own, *self._others]

    def load(self, name: str, base: type) -> Any:
        if name in self._own:
            return self._own[name]
        entry = self._others[name]
        place = f"The plug-in '{name}' ({entry.value})"
        try:
            found = entry.load()
        except Exception as error:
            raise InputError(f"{place} cannot be loaded: {brief(error, 200)}. Install or correct it.") from None
        if not (isinstance(found, type) and issubclass(found, base)):
            raise InputError(f"{place} is no subclass of pf.{base.__name__}. Correct its entry point.")
        return found


def _declared_in(package: str, attribute: str) -> dict[str, Any]:
    """Its classes that give themselves a text as `attribute`, by that text. This imports every file of it."""
    found = {}
    for file in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        for thing in vars(importlib.import_module(file.name)).values():
            name = vars(thing).get(attribute) if isinstance(thing, type) else None
            if isinstance(name, str):
                found[name] = thing
    return found
