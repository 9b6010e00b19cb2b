"""Run tests/windows with Windows's own Python, under Wine. It is made in .venv-windows the first time."""

import os
import subprocess
import sys
from pathlib import Path

from install_tools import WINE, conda_create, install_programs

ROOT = Path(__file__).absolute().parent.parent
HOME = ROOT / ".venv-windows"
# Later releases of these two are built with a Rust that needs a library which Wine 8 lacks.
PACKAGES = ["pytest", "hypothesis", "pydantic==2.7.0", "cryptography==42.0.5"]
SETTINGS = {"WINEPREFIX": str(HOME / "wine"), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml="}


def wine(*arguments: object) -> None:
    """Python does not start there if its output goes straight to a file."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= SETTINGS | {"LANG": "C.UTF-8", "PYTHONPATH": f"Z:{ROOT / 'src'}"}
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(["wine", *map(str, arguments)], cwd=ROOT, env=environment, **options)
    print(done.stdout.decode(errors="replace"))
    if done.returncode:
        sys.exit(done.returncode)


def install() -> None:
    install_programs(WINE)
    conda_create(HOME / "python", "--platform", "win-64", "python=3.11")
    for_windows = ["--python-platform", "windows", "--python-version", "3.11"]
    uv = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--target", HOME / "python/Lib/site-packages"]
    subprocess.run([*uv, *for_windows, "--requirement", ROOT / "pyproject.toml", *PACKAGES], check=True)
    wine("wineboot", "--init")
    wine("winecfg", "-v", "win10")
    (HOME / "ready").touch()


if __name__ == "__main__":
    if not (HOME / "ready").exists():
        install()
    wine(HOME / "python/python.exe", "-m", "pytest", "tests/windows", "-q", "-p", "no:cacheprovider")
