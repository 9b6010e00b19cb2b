import os
import pty
import subprocess
import sys

import pytest
from helpers import EXAMPLES, PFAIL, cli, cli_json, write

import pfail as pf
from pfail.cli.commands import app
from pfail.experiments.catalogue import CATALOGUE

OFF = ("--tracking", "off")
FIELDS = (
    "pf beta cov ci calls solver_runs failed_calls bounds capacity_samples solver_seconds stop method seed "
    "warnings details"
)


@pytest.mark.slow
def test_the_same_command_again_runs_no_solver_and_prints_the_same_answer():
    first, again = cli_json("run", "crack-1"), cli_json("run", "crack-1")
    assert first.keys() >= set(FIELDS.split()) and first["stop"] == "target" and not first["warnings"]
    assert again == first | {"solver_runs": 0, "resumed": True} and os.path.exists("pfail-runs/mlflow.db")


@pytest.mark.slow
def test_piped_output_is_the_summary_alone_and_a_terminal_gets_live_progress():
    piped = cli("run", "linear", *OFF)
    assert piped.stderr == "" and "\x1b" not in piped.stdout and "95% interval" in piped.stdout
    reader, terminal = pty.openpty()
    process = subprocess.Popen(
        [*PFAIL, "run", "truss-10", *OFF], stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    seen = b""
    while b"reached the target" not in seen:
        seen += os.read(reader, 4096)
    assert process.wait() == 0 and b"adaptive   calls" in seen and b"   CoV " in seen


@pytest.mark.slow
def test_json_stands_alone_whatever_the_model_prints():
    write(
        "model.py",
        "import os\ndef g(x):\n    print('noise'); os.system('echo noise')\n    return x\ndef r():\n    "
        "print('noise')\n    return 2",
    )
    write(
        "p.toml",
        '[variables]\nx = { dist = "normal", mean = 0, '
        'std = 1 }\n[response]\npython = "model.py:g"\n[capacity]\npython = "model.py:r"',
    )
    result = cli_json("run", "p.toml", "--method", "form", *OFF)
    assert result["beta"] == pytest.approx(2) and result["cov"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run trus", "'truss'"),
        ("run nowhere.toml", "no file"),
        ("run truss --method subst", "'subset'"),
        ("run truss --cov 5", "0.05"),
        ("run truss --cov x", "cov"),
        ("run truss --budget 0", "budget"),
        ("run truss --method mc --set n=10 --cov 0.1", "fixed size"),
        ("run truss --set n", "NAME=VALUE"),
        ("run truss --method mc --set n=1.5", "whole"),
        ("run truss --workers 0", "workers"),
        ("run truss --seed -1", "seed"),
        ("run truss --colour", "colour"),
        ("run", "PROBLEM"),
        ("rnu", "rnu"),
        ("report", "no store"),
        ("ui", "no store"),
        ("sweep truss --vary limt.mean=1", "'limit'"),
        ("sweep truss --vary limit.mean=1,2 --vary limit.std=1", "as many"),
        ("study truss --set nn=3", "setting"),
        ("plan convex --pilot 1", "pilot"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, words):
    done = cli(*arguments.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1) and words in done.stderr


@pytest.mark.slow
def test_a_failed_solver_is_status_1_and_a_spent_budget_3():
    write(
        "p.toml", '[variables]\nx = { dist = "normal", mean = 0, std = 1 }\n[limit_state]\nexpression = "sqrt(x - 1)"'
    )
    done = cli("run", "p.toml", *OFF)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "x=0" in done.stderr
    assert cli_json("run", "truss-10", "--budget", 16, *OFF, status=3)["stop"] == "budget"


@pytest.mark.slow
def test_list_plan_study_sweep_and_export():
    assert [row["name"] for row in cli_json("list")] == list(CATALOGUE) and len(CATALOGUE) == 14
    assert cli_json("plan", "plate-hrvf", "--cov", "5%", "--cost-ratio", 1e6, *OFF).keys() >= {"n", "m"}
    study = cli_json("study", EXAMPLES / "study.toml", "--seeds", 2, "--csv", "s.csv", "--plot", "s.svg", *OFF)
    assert [row["method"] for row in study["results"]] == ["adaptive", "is", "impsmc", "impsmc", "impsmc"]
    sweep = cli_json("sweep", "truss-10", "--vary", "limit=0.12,0.10", *OFF)
    assert sweep["results"][0]["pf"] < sweep["results"][1]["pf"] and sweep["solver_runs"] > 0
    assert cli("export", "--model", "truss-10").stdout.count("\n") == sweep["solver_runs"] + 1


@pytest.mark.slow
def test_each_command_has_its_help():
    for name in ("", *(command.name or command.callback.__name__ for command in app.registered_commands)):
        done = cli(*name.split(), "--help")
        assert (done.returncode, done.stderr) == (0, "") and "Usage: pfail" in done.stdout


def test_a_method_with_no_surrogate_loads_nothing_for_one():
    probe = "import sys, pfail as pf; pf.run(pf.load('linear'), 'form'); print({'scipy.stats'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"


def test_help_and_import_load_nothing_heavy():
    probe = (
        "import sys, pfail.cli.commands; print([name for name in ('numpy', 'scipy', 'mlflow', "
        "'torch') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "[]\n"


def test_every_public_name_loads():
    assert all(getattr(pf, name) for name in pf.__all__)
