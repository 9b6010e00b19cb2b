"""What each call asks of a cluster's queue."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from pfail.common.durations import seconds_of
from pfail.common.errors import InputError, brief, one_of, texts, whole

_FLAG = re.compile(r"\w[\w-]*", re.A)
_SLURMS_TIME = re.compile(r"(\d+-)?\d+(:\d+){0,2}")
_MEMORY = re.compile(r"(\d+(?:\.\d+)?) ?(?:([KMGT])i?B?)?", re.I)
_FLAGS = {"partition": "partition", "account": "account", "cores": "ntasks", "nodes": "nodes"}
KEYS = (*_FLAGS, "memory", "time", "setup", "options")


@dataclass(frozen=True)
class Resources:
    """`flags` are those of sbatch, by their long names. `setup` are the shell's lines that go before each call."""

    flags: dict[str, str | bool] = field(default_factory=dict)
    setup: tuple[str, ...] = ()

    @classmethod
    def of(cls, stated: Mapping[str, Any]) -> Self:
        for key in stated:
            one_of("key of the cluster", key, KEYS)
        options = stated.get("options", {})
        if not isinstance(options, Mapping):
            raise InputError(f'options has further flags of sbatch, as {{ qos = "long" }}, not {brief(options)}.')
        flags = {str(flag).lstrip("-"): value for flag, value in options.items()}
        flags |= {flag: stated[key] for key, flag in _FLAGS.items() if key in stated}
        flags |= {_FLAGS[key]: whole(key, stated[key], 1, 10**6) for key in ("cores", "nodes") if key in stated}
        if "ntasks" in flags:
            flags.setdefault("nodes", 1)  # or a solver with threads would get its cores on several
            per_node = math.ceil(whole("ntasks", flags["ntasks"]) / whole("nodes", flags["nodes"]))
            flags.setdefault("ntasks-per-node", per_node)
        flags |= {"mem": _megabytes(stated["memory"])} if "memory" in stated else {}
        flags |= {"time": _time_limit(stated["time"])} if "time" in stated else {}
        for flag, value in flags.items():
            if not (_FLAG.fullmatch(flag) and isinstance(value, str | int | float) and str(value).isprintable()):
                raise InputError(f"{brief({flag: value})} is no flag of sbatch. Give a text, a number, or true.")
        flags = {flag: value if isinstance(value, bool) else str(value) for flag, value in flags.items()}
        return cls(flags, texts("setup", stated.get("setup", ())))

    @property
    def arguments(self) -> list[str]:
        """For sbatch, which no shell reads."""
        return [f"--{flag}" if value is True else f"--{flag}={value}" for flag, value in self.flags.items() if value]

    def under(self, other: Self) -> Self:
        """With what the `other` states in the place of its own."""
        return type(self)(self.flags | other.flags, other.setup or self.setup)


def _megabytes(stated: Any) -> str:
    size = _MEMORY.fullmatch(str(stated).strip())
    if not (size and size[2]):
        raise InputError(f'memory is that of each node, with its unit, as "16G", not {brief(stated)}.')
    return f"{math.ceil(float(size[1]) * 1024.0 ** ('KMGT'.index(size[2].upper()) - 1))}M"


def _time_limit(stated: Any) -> str:
    """A bare number is in minutes, as it is for Slurm."""
    if _SLURMS_TIME.fullmatch(str(stated).strip()):
        return str(stated).strip()
    try:
        return str(math.ceil(seconds_of(str(stated)) / 60))
    except InputError:
        raise InputError(f'time is each job\'s limit, as "8h", "90min" or "08:00:00", not {brief(stated)}.') from None
