"""The command, or the line of Python, that repeats a run, a plan, a study or a sweep."""

import os
import shlex
from collections.abc import Collection, Mapping
from typing import Any

from pfail.core.estimator import Estimator
from pfail.problem.problem import Problem


def changed_settings(method: Estimator) -> dict[str, Any]:
    try:
        defaults = type(method)().settings()
    except TypeError:  # a user's own method, with a setting that has no default
        defaults = {}
    return {key: x for key, x in method.settings().items() if key not in defaults or not _is_same(x, defaults[key])}


def recipe(
    verb: str,
    problem: Problem,
    options: Mapping[str, Any],
    flags: Mapping[str, Any] | None = None,
    repeated: Collection[str] = (),
) -> str:
    """`options` are the Python function's arguments. `flags` are the command's, where those differ.

    A `repeated` flag is given once for each item of its list.
    """
    words = _words(options if flags is None else flags, repeated) if problem.source else None
    if words is not None:
        return shlex.join(["pfail", verb, str(problem.source), *words])
    return in_python(verb, problem, options)


def in_python(verb: str, problem: Problem, options: Mapping[str, Any]) -> str:
    options = {key: value for key, value in options.items() if value is not None and value is not False}
    subject = f"pf.load({problem.source!r})" if problem.source else "problem"
    return f"pf.{verb}({', '.join([subject, *(f'{key}={_written(x)}' for key, x in options.items())])})"


def _words(options: Mapping[str, Any], repeated: Collection[str]) -> list[str] | None:
    """None if a value cannot be written on a command line. An empty key is for an argument with no flag."""
    words: list[Any] = []
    for key, value in options.items():
        flag = f"--{key.replace('_', '-')}"
        if isinstance(value, Estimator):
            if not type(value).__module__.startswith("pfail."):
                return None
            words += [flag, value.name]
            flag, value = "--set", changed_settings(value)
        if isinstance(value, Mapping):
            for name, each in value.items():
                text = _word(each)
                words += [flag, text and f"{name}={text}"]
        elif key in repeated:
            words += [word for item in value or () for word in (flag, item)]
        elif value is True:
            words.append(flag)
        elif value is not None and value is not False:
            words += [*([flag] if key else []), _word(value)]
    return None if None in words else words


def _word(value: Any) -> str | None:
    if isinstance(value, list | tuple):
        each = [_word(item) for item in value]
        return None if None in each else ",".join(map(str, each))
    return str(value) if isinstance(value, str | int | float | os.PathLike | None) else None


def _written(value: Any) -> str:
    if isinstance(value, Estimator):
        home = "pf." if type(value).__module__.startswith("pfail.") else ""
        settings = ", ".join(f"{key}={_written(x)}" for key, x in changed_settings(value).items())
        return f"{home}{type(value).__name__}({settings})"
    if isinstance(value, Problem):
        return f"pf.load({value.source!r})" if value.source else "alternative"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return repr(os.fspath(value) if isinstance(value, os.PathLike) else value)


def _is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default
