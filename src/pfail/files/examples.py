"""The shipped examples, to copy."""

import re
import shutil
from pathlib import Path

from pfail.common.errors import InputError, one_of

_PACKAGE = Path(__file__).parent.parent
_FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").exists() else _PACKAGE.parent.parent / "examples"


def copy_example(name: str, parent: Path) -> Path:
    """Gives its problem file, in a new folder of its name."""
    one_of("example", name, sorted(file.parent.name for file in _FOLDER.glob("*/problem.toml")))
    folder = parent / name
    try:
        shutil.copytree(_FOLDER / name, folder, ignore=shutil.ignore_patterns("__pycache__", "pfail-runs"))
    except FileExistsError:
        raise InputError(
            f"{folder} exists already, and was left as it is. Move it, or work in another folder."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Work in another folder.") from None
    return folder / "problem.toml"


def commands_of(problem_file: Path) -> list[str]:
    """Those that its comments give."""
    stated = re.findall(r"^#.*?\b((?:pfail|python) \S.*?)(?:  |$)", problem_file.read_text(encoding="utf-8"), re.M)
    return stated or [f"pfail run {problem_file.name}"]
