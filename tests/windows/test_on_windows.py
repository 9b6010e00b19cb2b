"""What differs on Windows. `make windows` runs these with Windows's own Python, under Wine."""

import os
import re
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from helpers import PFAIL, ROOT, U, is_gone, wait_for, write

import pfail as pf

FOLDER = "Büro 3 & co"
VARIABLES = '[variables]\na = { dist = "normal", mean = 0, std = 1 }\n'


@pytest.fixture(autouse=True)
def in_an_awkward_folder(in_own_folder, monkeypatch):
    assert os.name == "nt"
    Path(FOLDER).mkdir()
    monkeypatch.chdir(FOLDER)


def pfail(*arguments):
    """On a console that is not UTF-8."""
    done = subprocess.run([*PFAIL, *arguments], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp850"})
    assert done.returncode == 0, done.stderr
    return done.stdout.decode("cp850")


def batch_problem(*lines, more=""):
    write("tools\\solve it.bat", "\n".join(["@echo off", *lines, "echo %~1"]))
    response = f"[response]\ncommand = '\"tools\\solve it.bat\" {{{{a}}}}'\noutput = {{ pattern = '(\\S+)' }}\n{more}"
    return write("p.toml", f"capacity = 1\n{VARIABLES}{response}")


def test_the_readmes_example_runs_with_a_store_mlflow_and_a_report():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[1]
    done = subprocess.run([sys.executable, write("example.py", example)], capture_output=True, text=True)
    assert re.search(r"Pf +4\.[1-4]\d+e-04", done.stdout) and "Warning" not in done.stdout, done.stdout + done.stderr
    assert "Wrote out\\é.html" in pfail("report", "--store", "runs", "--output", "out\\é.html", "--target-beta", "3")
    assert "The target is met: β" in Path("out/é.html").read_text(encoding="utf-8")
    assert len(list(Path("runs/artifacts").rglob("report.html"))) == 1 and "finished" in pfail(
        "status", "--store", "runs"
    )


def test_a_python_file_runs_on_two_workers_and_is_taken_from_the_store():
    write("modèle\\model.py", "def sag(a):\n    print('\\u03b4', a)\n    return a")
    write("p.toml", f"capacity = 1\n{VARIABLES}[response]\npython = 'modèle\\model.py:sag'")
    options = {"method": pf.MonteCarlo(n=12), "seed": 1, "store": "runs", "tracking": False}
    first, again = (pf.run(pf.load("p.toml"), workers=workers, **options) for workers in (2, 1))
    assert first.pf == again.pf == pf.run(pf.Problem({"a": U}, "a", 1), options["method"], seed=1).pf
    assert (first.solver_runs, again.solver_runs) == (12, 0)


def test_a_batch_file_runs_on_two_workers():
    found = pf.run(pf.load(batch_problem()), "form", workers=2, store="runs", tracking=False)
    assert found.beta == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("text", ["a&echo hit>hit.txt", "x^y|z", "(a b),c;d=e!"])
def test_a_value_stays_text_in_a_batch_file(text):
    write("note.py", f"import sys; assert sys.argv[1] == {text!r}, sys.argv; print(sys.argv[2])")
    write("pass.bat", f'@"{sys.executable}" note.py %1 %2')
    solver = pf.Command(["pass.bat", text, "{{a}}"], output={"pattern": r"(\S+)"}, files=["note.py"])
    assert pf.solve(pf.Problem({"a": pf.Normal(mean=2, std=1)}, solver, 9), "means", store=None).rows[0]["solver"] == 2


@pytest.mark.parametrize("text", ["%PATH%", "5% x", "C:\\my dir\\"])
def test_what_a_batch_file_would_expand_is_refused(text):
    solver = pf.Command([write("pass.bat", "@echo %2"), text, "{{a}}"], output={"pattern": r"(\S+)"})
    with pytest.raises(pf.InputError, match="would misread"):
        pf.solve(pf.Problem({"a": U}, solver, 9), "means", store=None)


@pytest.mark.parametrize("left_by_a_launcher", [False, True])
def test_a_time_out_ends_the_whole_family(left_by_a_launcher):
    note = Path("pid.txt").absolute()
    write("wait.py", f"import os, time; open({str(note)!r}, 'w').write(str(os.getpid())); time.sleep(300)")
    write("launch.py", "import subprocess, sys; subprocess.Popen([sys.executable, 'wait.py'])")
    launched = ["launch.py", '-c "import time; time.sleep(300)"'] if left_by_a_launcher else ["wait.py"]
    lines = [f'"{sys.executable}" {each}' for each in launched]
    problem = pf.load(batch_problem(*lines, more="timeout = 8\nfiles = ['wait.py', 'launch.py']"))
    with pytest.raises(pf.SolverError, match="time-out"):
        pf.solve(problem, "means", store=None)
    wait_for(lambda: is_gone(int(note.read_text())), 10)


def test_a_killed_run_leaves_no_solver_behind_and_resumes():
    log, hold = Path("calls.log").absolute(), Path("hold").absolute()
    write(
        "solve.py",
        f"""import os, sys, time
with open({str(log)!r}, "a") as log:
    print(os.getpid(), file=log)
while os.path.exists({str(hold)!r}) and len(open({str(log)!r}).readlines()) > 3:
    time.sleep(0.1)
print(sys.argv[1])""",
    )
    response = f"[response]\ncommand = ['{sys.executable}', 'solve.py', '{{{{a}}}}']\noutput = {{ pattern = '(\\S+)' }}"
    write("p.toml", f"capacity = 1\nignore = ['calls.log', 'hold']\n{VARIABLES}{response}")
    hold.touch()
    arguments = ["run", "p.toml", "--method", "mc", "--set", "n=6", "--seed", "1", "--tracking", "off"]
    process = subprocess.Popen([*PFAIL, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    wait_for(lambda: log.exists() and len(log.read_text().split()) == 4)
    psutil.Process(process.pid).kill()
    wait_for(lambda: is_gone(int(log.read_text().split()[-1])), 20)
    hold.unlink()
    assert "3 run, 3 from the store" in pfail(*arguments)


def test_the_folders_of_ask_are_solved_by_their_batch_files_and_exported_as_utf_8():
    write("solve.bat", "@echo %~1")
    response = "[response]\ncommand = 'solve.bat {{a}}'\noutput = { pattern = '(\\S+)' }"
    Path("p.toml").write_text(f"name = 'β'\ncapacity = 1\n{VARIABLES}{response}", encoding="utf-8")
    pfail("ask", "p.toml", "--output", "out", "--count", "2", "--seed", "1")
    for script in Path("out").glob("*/pfail-command.bat"):
        subprocess.run(["cmd", "/c", str(script)], check=True)
    pfail("tell", "p.toml", "out")
    pfail("export", "--output", "calls.csv")
    piped = subprocess.run([*PFAIL, "export"], capture_output=True).stdout.decode()
    assert Path("calls.csv").read_text(encoding="utf-8").splitlines() == f"\ufeff{piped}".splitlines()
    rows = [line.split(",") for line in piped.splitlines()[1:]]
    assert len(rows) == 2 and all(row[0] == "β" and float(row[2]) == pytest.approx(float(row[3])) for row in rows)
