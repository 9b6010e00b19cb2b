"""The scripts that make a call in a folder that `ask` filled, and note how it ended."""

import os
import re
import shlex
from collections.abc import Collection, Sequence
from pathlib import Path

STDOUT, STDERR = "stdout.log", "stderr.log"
STARTED, EXIT_STATUS, SIZES = "pfail-started", "pfail-exit-status", "pfail-sizes"
FOR_A_SHELL, FOR_WINDOWS = "pfail-command.sh", "pfail-command.bat"

Starts = Sequence[Sequence[str]]


def write_scripts(folder: Path, starts: Starts, own_programs: Collection[str], results: Sequence[str]) -> None:
    """The `own_programs` are in the folder, and the `results` are the files that must come back whole."""
    (folder / FOR_A_SHELL).write_bytes(os.fsencode("\n".join(_for_a_shell(starts, own_programs, results))))
    (folder / FOR_WINDOWS).write_bytes(os.fsencode("\r\n".join(_for_windows(starts))))


def _for_a_shell(starts: Starts, own_programs: Collection[str], results: Sequence[str]) -> list[str]:
    commands = (
        shlex.join([f"./{program}" if program in own_programs else program, *rest]) for program, *rest in starts
    )
    return [
        'cd "$(dirname "$0")" || exit',
        f"rm -f {EXIT_STATUS}; : > {STARTED}",
        f"{{ {' && '.join(commands)}; }} > {STDOUT} 2> {STDERR}",
        "status=$?",
        f"wc -lc -- {shlex.join(results)} > {SIZES} 2> /dev/null",
        f"echo $status > {EXIT_STATUS}\n",
    ]


def _for_windows(starts: Starts) -> list[str]:
    words = [word for start in starts for word in start]
    if any(re.search(r'["\r\n%^]|\\$', word) for word in words):
        return [f"@echo A batch file would misread this command. Run it as {FOR_A_SHELL} has it.", "@exit /b 1\r\n"]
    lines = ["@echo off", "setlocal DisableDelayedExpansion"]
    if not "".join(words).isascii():
        lines += ["chcp 65001 > nul"]
    lines += ['pushd "%~dp0"', f"if not exist {FOR_WINDOWS} exit /b 1", f"if exist {EXIT_STATUS} del {EXIT_STATUS}"]
    lines += [f"type nul > {name}" for name in (STARTED, STDOUT, STDERR)]
    for program, *rest in starts:
        command = " ".join(map(_quoted, [program.replace("/", "\\"), *rest]))
        lines += [f"call {command} >> {STDOUT} 2>> {STDERR}", 'if not "%errorlevel%"=="0" goto ended']
    return [*lines, ":ended", f"> {EXIT_STATUS} echo %errorlevel%", "popd\r\n"]


def _quoted(word: str) -> str:
    """A solver's own batch file takes job=beam as it is, but may not in quotes."""
    return word if re.fullmatch(r"[\w.+:=/\\-]+", word) else f'"{word}"'
