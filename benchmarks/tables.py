"""Makes the tables of docs/benchmarks.md again. Each stands under the command that prints it.

python benchmarks/tables.py                # all of them, in about two hours; `make tables` installs the peers first
python benchmarks/tables.py hidden design  # those whose command has one of these words

The page is saved after each table. A command that names FOLDER needs that variable set, and is otherwise left out.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/benchmarks.md"
BLOCK = re.compile(r"^```sh untested\npython (benchmarks/[^\n]+)\n```\n(.*?)^<!-- end -->$", re.M | re.S)


def commands(page: str) -> list[str]:
    return [block[1] for block in BLOCK.finditer(page)]


def with_table(page: str, command: str, printed: str) -> str:
    [block] = [block for block in BLOCK.finditer(page) if block[1] == command]
    return f"{page[: block.start(2)]}\n{printed.strip()}\n\n{page[block.end(2) :]}"


def table_in(printed: str) -> str:
    """Without the listing of single decks that may follow it."""
    return "\n".join(line for line in printed.splitlines() if not re.search(r"\.inp: |[{}]$", line))


def main(*words: str) -> None:
    for command in commands(PAGE.read_text()):
        arguments = [os.path.expandvars(word) for word in shlex.split(command)]
        if "$FOLDER" in " ".join(arguments) or (words and not any(word in command for word in words)):
            continue
        print(command, flush=True)
        done = subprocess.run([sys.executable, *arguments], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
        PAGE.write_text(with_table(PAGE.read_text(), command, table_in(done.stdout)))


if __name__ == "__main__":
    main(*sys.argv[1:])
