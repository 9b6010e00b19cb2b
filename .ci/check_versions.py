"""Run a quick set of tests at the ends of what pyproject.toml allows.

python .ci/check_versions.py lowest    # each dependency at its lowest version
python .ci/check_versions.py newest    # the newest Python, from conda-forge, with the newest of each
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from install_tools import conda_create

ROOT = Path(__file__).absolute().parent.parent
NEWEST_PYTHON = "3.15"
EXTRAS = ("ui", "dask")  # PyTorch's old builds come only with several GB of CUDA libraries
QUICK_SET = (
    "tests/core/test_distributions.py",
    "tests/pipeline/test_files.py",
    "tests/pipeline/test_formats.py",
    "tests/pipeline/test_tables.py",
    "tests/cli/test_cli.py::test_each_command_has_its_help",
    "tests/cli/test_cli.py::test_list_plan_study_sweep_and_export",
    "tests/cli/test_cli.py::test_a_failed_solver_is_status_1_and_a_spent_budget_3",
    "tests/pipeline/test_store.py::test_raising_the_budget_or_tightening_the_target_continues_the_same_run[adaptive]",
    "tests/questions/test_optimise.py::test_a_catalogue_and_a_mean_together",
    "tests/core/test_blocks.py::test_the_mean_of_a_rough_field_on_many_points_has_its_variance",
    "tests/pipeline/test_identity.py::test_what_is_set_at_run_time_reaches_the_workers",
    "tests/pipeline/test_tracking.py::test_a_run_logs_its_settings_steps_and_result",
)
OF_THE_EXTRAS = (
    "tests/pipeline/test_tracking.py::test_a_real_server_that_goes_away_mid_run_gets_the_rest_later",
    "tests/pipeline/test_workers.py::test_ctrl_c_ends_the_calls_on_the_cluster",
    "tests/pipeline/test_workers.py::test_the_command_takes_a_schedulers_address",
)


def lowest() -> tuple[Path, list[str], tuple[str, ...]]:
    """The Python, what to install in it, and the tests."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [*project["dependencies"], *(need for extra in EXTRAS for need in project["optional-dependencies"][extra])]
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", ROOT / ".venv-lowest"], check=True)
    python = ROOT / ".venv-lowest" / ("Scripts" if os.name == "nt" else "bin") / "python"
    return python, [re.sub(r">=([0-9.]+).*", r"==\1", need) for need in needs], QUICK_SET + OF_THE_EXTRAS


def newest() -> tuple[Path, list[str], tuple[str, ...]]:
    python = ROOT / ".venv-newest" / ("python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        conda_create(ROOT / ".venv-newest", f"python={NEWEST_PYTHON}")
    return python, [], QUICK_SET


def main(end: str) -> None:
    python, pins, tests = {"lowest": lowest, "newest": newest}[end]()
    install = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", python]
    subprocess.run([*install, *pins, "pytest", "hypothesis", "-e", ROOT], check=True)
    sys.exit(subprocess.run([python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests], cwd=ROOT).returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
