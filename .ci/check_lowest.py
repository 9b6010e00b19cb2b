"""Run a quick set of tests with each dependency at the lowest version that pyproject.toml allows."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).absolute().parent.parent
ENVIRONMENT = ROOT / ".venv-lowest"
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
    "tests/pipeline/test_tracking.py::test_a_real_server_that_goes_away_mid_run_gets_the_rest_later",
    "tests/pipeline/test_workers.py::test_ctrl_c_ends_the_calls_on_the_cluster",
    "tests/pipeline/test_workers.py::test_the_command_takes_a_schedulers_address",
)


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [*project["dependencies"], *(need for extra in EXTRAS for need in project["optional-dependencies"][extra])]
    pins = [re.sub(r">=([0-9.]+).*", r"==\1", need) for need in needs]
    python = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python"
    subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv"], check=True)
    install = [python, "-m", "uv", "pip", "install", "--quiet"]  # several times as fast as pip
    subprocess.run([*install, *pins, "pytest", "pytest-xdist", "hypothesis", "-e", ROOT], check=True)
    sys.exit(subprocess.run([python, "-m", "pytest", "-n", "2", "-q", *QUICK_SET], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
