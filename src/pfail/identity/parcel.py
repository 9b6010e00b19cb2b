"""Python objects sent to another process whole, or not at all."""

import contextlib
import importlib
import pickle
import sys
import types
from typing import Any

from pfail.identity.dependencies import VALUE, VARIABLE, Digests, described, split
from pfail.identity.objects import Survey


class NotTheSame(Exception):
    """What arrived would give other answers than what was sent."""


def pack(thing: object, model: object) -> bytes:
    """`model` is the part of `thing` that decides its answers.

    A pickle only names modules and their classes, so what was set on them at run time is sent beside it.
    """
    import cloudpickle

    survey = Survey(model)
    settings = [
        (owner.__name__ if isinstance(owner, types.ModuleType) else owner, name, value)
        for (owner, name), value in survey.attributes.items()
        if _is_a_setting(owner, value)
    ]
    expected = None if survey.obstacle else (survey.key, _in_memory(survey))
    return pickle.dumps(([*map(str, sys.path)], cloudpickle.dumps((thing, model, settings)), expected))


def unpack(parcel: bytes) -> Any:
    folders, contents, expected = pickle.loads(parcel)
    sys.path += [folder for folder in folders if folder not in sys.path]
    thing, model, settings = pickle.loads(contents)
    for owner, name, value in settings:
        with contextlib.suppress(AttributeError, TypeError, ImportError):  # the comparison shows if it mattered
            setattr(importlib.import_module(owner) if isinstance(owner, str) else owner, name, value)
    if expected:
        survey, (key, values) = Survey(model), expected
        differing = [name for name, digest in values.items() if survey.dependencies.get(name) != digest]
        if differing or survey.key != key:
            raise NotTheSame(f"{described(differing[0]) if differing else 'its code or data'} would differ there")
    return thing


def _in_memory(survey: Survey) -> Digests:
    return {name: digest for name, digest in survey.dependencies.items() if split(name)[0] in (VALUE, VARIABLE)}


def _is_a_setting(owner: Any, value: object) -> bool:
    """Data, or a function put there from outside. A module's own definitions come with importing it."""
    import cloudpickle

    home = owner.__name__ if isinstance(owner, types.ModuleType) else owner.__module__
    if home == "__main__" or isinstance(value, types.ModuleType):
        return False
    if isinstance(owner, type) and hasattr(value, "__get__") and not isinstance(value, types.FunctionType):
        return False
    if callable(value) and getattr(value, "__module__", None) == home and hasattr(value, "__qualname__"):
        # It is sent only where that is by name: a copy would no longer see its module's globals.
        return isinstance(owner, types.ModuleType) and vars(owner).get(value.__qualname__) is value
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True
