"""The border between the user's own code and data, which belong to a model, and installed software, which does not."""

import functools
import os
import re
import sys
import sysconfig

_SYSTEM = "bin sbin lib lib32 lib64 etc proc sys dev nix usr/bin usr/sbin usr/lib usr/lib64 usr/libexec usr/share"
_ROOTS = tuple(
    os.path.join(root, "")
    for root in (
        *(f"/{folder}" for folder in _SYSTEM.split()),
        *(sysconfig.get_paths()[key] for key in ("stdlib", "platstdlib", "purelib", "platlib")),
        os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__)))),
    )
)
# These say where and how fast a model runs, and differ from one login or batch job to the next.
_OF_THE_MACHINE = re.compile(
    r"_|(LD_LIBRARY_|DYLD_LIBRARY_)?PATH|(OLD)?PWD|HOME|USER(NAME|PROFILE)?|LOGNAME|HOSTNAME|SHELL|SHLVL|DISPLAY|TERM"
    r"|TMP(DIR)?|LANG|(SLURM|PBS|LSB|SSH|XDG|OMP|PYTEST)_\w*|\w*(_NUM_THREADS|LICEN[CS]E)\w*"
    r"|LC_(ALL|CTYPE|COLLATE|MESSAGES|MONETARY|NUMERIC|TIME|PAPER|NAME|ADDRESS|TELEPHONE|MEASUREMENT|IDENTIFICATION)"
)


@functools.lru_cache(4096)
def is_installed(path: str) -> bool:
    if path.startswith("/dev/shm/"):
        return False
    return path.startswith(_ROOTS) or "site-packages" in path or "dist-packages" in path


def is_installed_program(path: str) -> bool:
    return is_installed(path) or bool(re.fullmatch(r"python[0-9.]*(\.exe)?", os.path.basename(path)))


def is_library(module: str | None) -> bool:
    if module is None or module == "__main__" or module not in sys.modules:
        return False
    names = getattr(sys.modules[module], "__dict__", {})
    home = names.get("__file__") or next(iter(names.get("__path__", ())), None)
    if home is not None:
        return is_installed(str(home))
    top = module.partition(".")[0]
    return top in sys.stdlib_module_names or (top != module and is_library(top))


def describes_the_machine(variable: str) -> bool:
    return bool(_OF_THE_MACHINE.fullmatch(variable)) or (variable == "TEMP" and os.name == "nt")
