import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import PFAIL, U, is_gone, logged_problem, wait_for, write

import pfail as pf
from pfail.solvers.template import Template

POINT = {"x": np.array([-1.5])}


def script(text, output=None, **options):
    write("deck", "{{x}}")
    write("run.sh", text)
    return pf.Command("sh run.sh", templates=["deck"], output=output or {"pattern": r"S=(\S+)"}, **options)


@pytest.mark.parametrize(
    ("deck", "filled"),
    [
        ("{{x}}", "-1.500000000000e+00"),
        ("{{ x:.2f }},{{x:8.1f}}", "-1.50,    -1.5"),
        ("1, -{{x}}", "1, 1.500000000000e+00"),
        ("[-{{x:g}}, +{{x:g}}] a:-{{x:.1f}} 2*-{{-x:g}}", "[1.5, -1.5] a:1.5 2*-1.5"),
        ("1 -{{x:6.1f}} -{{-x:6.1f}}", "1     1.5    -1.5"),
        ("3-{{x:.1f}} {{2*x:d}}", "3--1.5 -3"),
        ("\ufeffgröße {x}\r\n{{x:g}}\r\n", "größe {x}\r\n-1.5\r\n"),
    ],
)
def test_markers(deck, filled):
    assert Template("deck", deck.encode()).fill(POINT).decode() == filled


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        ("\n{{y}}", "line 2.*'y'"),
        ("{{x}", "not closed"),
        ("{{x:s}}", "format"),
        ("{{x[2]}}", "does not exist"),
        ("{{e}}", "no variable"),
        ("none", "No template marks"),
    ],
)
def test_an_unfilled_marker_is_refused_before_any_run(deck, words):
    with pytest.raises(pf.InputError, match=words):
        pf.Problem({"x": U}, pf.Command("false", templates=[write("deck", deck)], output={"pattern": "(.)"}), 1)


@pytest.mark.parametrize(
    ("printed", "value"), [("S=1 S=2.5", 2.5), ("S=1.5D+03", 1500), ("S=-7.78-106", -7.78e-106), ("S=.5e1,", 5)]
)
def test_the_last_match_in_fortran_or_plain_form(printed, value):
    assert script(f"echo {printed}").solve(POINT).values[0, 0] == value


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("echo S=1 S=NaN", "NaN"),
        ("echo 'S=****'", "number"),
        ("echo nothing", "matches"),
        ("echo S=1; echo no licence >&2; exit 4", "status 4.*no licence"),
        ("kill -SEGV $$", "SIGSEGV"),
    ],
)
def test_a_bad_run_is_a_fault(text, words):
    solution = script(text).solve(POINT)
    assert np.isnan(solution.values[0, 0]) and re.search(words, solution.faults[0].message)


def test_a_pattern_that_cuts_off_the_exponent_is_never_believed():
    with pytest.raises(pf.SolverError, match="takes only '1.5'"):
        pf.run(pf.Problem({"x": U}, script("echo S=1.5D-03", {"pattern": r"S=([0-9.]+)"}), 1, on_failure="fail"))


def test_json_python_readers_and_several_outputs():
    write("reader.py", "def read(folder):\n    return 2 * float((folder / 'deck').read_text())")
    rules = {"a": {"file": "out.json", "json": "nodes[1].u"}, "b": {"python": "reader.py:read"}}
    assert script("""echo '{"nodes": [0, {"u": 4}]}' > out.json""", rules).solve(POINT).values.tolist() == [[4, -3]]


def test_no_value_passes_through_a_shell():
    solver = pf.Command(["echo", "$(touch hit) S={{x:g}}"], output={"pattern": r"\$\(touch hit\) S=(\S+)"})
    assert solver.solve(POINT).values[0, 0] == -1.5
    with pytest.raises(pf.InputError, match="shell"):
        pf.Command("solver {{x}} > out", output={"pattern": "(.)"})


def test_a_missing_program_is_never_a_collapse():
    with pytest.raises(pf.InputError, match="could not be started"):
        pf.run(
            pf.Problem({"x": U}, pf.Command("no-such-solver {{x}}", output={"pattern": "(.)"}), 1, on_failure="fail")
        )


def test_a_time_out_ends_the_whole_tree():
    pids = Path("pids").absolute()
    solver = script(f"sleep 60 & echo $! >> {pids}; setsid sleep 60 & echo $! >> {pids}; wait", timeout=1)
    assert "time-out of 1 s" in solver.solve(POINT).faults[0].message
    assert len(pids.read_text().split()) == 2
    wait_for(lambda: all(is_gone(int(pid)) for pid in pids.read_text().split()), 10)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("wrapper", ["", "timeout 99", "setsid -w"])
def test_no_solver_outlives_pfail(wrapper, number):
    note = Path("note").absolute()
    problem = logged_problem(extra=f"{wrapper} sh -c 'echo $$ $PWD > {note}; exec sleep 60'")
    # Under nohup, pfail would inherit an ignored hang-up and rightly run on.
    process = subprocess.Popen(
        [*PFAIL, "run", problem, "--tracking", "off"], preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    )
    wait_for(lambda: note.exists() and note.read_text())
    process.send_signal(number)
    process.wait(30)  # sooner than the solver would end by itself
    pid, folder = note.read_text().split()
    wait_for(lambda: is_gone(int(pid)) and not Path(folder).exists(), 10)


def test_a_solver_that_has_only_just_started_ends_on_an_interrupt(monkeypatch):
    note = Path("note").absolute()
    problem = pf.Problem({"x": U}, script(f"echo $$ > {note}; exec sleep 60"), 1)

    def interrupt(pid):
        wait_for(lambda: note.exists() and note.read_text())
        raise KeyboardInterrupt

    monkeypatch.setattr("pfail.solvers.processes.leave_to_reaper", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pf.run(problem)
    wait_for(lambda: is_gone(int(note.read_text())), 10)


@pytest.mark.parametrize("text", ["echo why; exit 1", "echo why S=1e7"])
def test_a_failed_runs_deck_and_log_are_kept(text):
    with pytest.raises(pf.SolverError) as failure:
        pf.run(pf.Problem({"x": U}, script(text), 1, response_bounds=(0, 10)), store="runs", tracking=False)
    folder = Path(re.search(r"are in (.*?)\)", str(failure.value))[1])
    assert "why" in (folder / "stdout.log").read_text() and float((folder / "deck").read_text()) == 0


def test_editing_any_file_is_noticed_even_by_a_loaded_problem():
    write("mesh/scale", "1")
    problem = pf.Problem(
        {"x": U}, script('awk "BEGIN { print \\"S=\\" $(cat deck) * $(cat mesh/scale) }"', files=["mesh"]), 3
    )
    for file, text, beta in (
        ("mesh/scale", "1", 3),
        ("mesh/scale", "2", 1.5),
        ("deck", "{{x / 2}}", 3),
        ("run.sh", "echo S=$(cat deck)", 6),
    ):
        write(file, text)
        assert pf.run(problem, "form", store="runs", tracking=False).beta == pytest.approx(beta, abs=0.01)


def test_a_python_file_survives_a_crash_a_hang_and_its_own_printing():
    source = (
        "import os, time\ndef f(x):\n    print('noise')\n    if x == 1: os.abort()\n    if x == 2: "
        "time.sleep(60)\n    return x"
    )
    solver = pf.PythonFile(f"{write('model.py', source)}:f", timeout=1)
    crashed, hung, fine = (solver.solve({"x": np.array([x])}) for x in (1.0, 2.0, 3.0))
    assert "SIGABRT" in crashed.faults[0].message and "time-out" in hung.faults[0].message and fine.values[0, 0] == 3


def test_a_python_files_helper_is_part_of_the_model():
    write("model.py", "import helper\ndef g(x):\n    return helper.LIMIT - x")
    for limit in (2, 3):
        write("helper.py", f"LIMIT = {limit}")
        problem = pf.Problem({"x": U}, limit_state=pf.PythonFile("model.py:g"))
        assert pf.run(problem, "form", store="runs", tracking=False).beta == pytest.approx(limit)


@pytest.mark.parametrize(
    ("source", "words"),
    [("def f(x:", "SyntaxError"), ("import nowhere", "nowhere"), ("def ff(x): ...", "Did you mean 'ff'")],
)
def test_a_python_file_that_cannot_be_loaded(source, words):
    with pytest.raises(pf.InputError, match=words):
        pf.PythonFile(f"{write('model.py', source)}:f")


def test_a_longer_time_out_tries_the_calls_that_passed_the_old_one():
    for timeout, failed in ((0.1, 2), (30, 0)):
        problem = pf.Problem({"x": U}, script("sleep 0.5; echo S=0", timeout=timeout), 1, on_failure="fail", retries=0)
        assert pf.run(problem, pf.MonteCarlo(n=2), store="runs", tracking=False).failed_calls == failed


def test_a_file_that_the_command_names_outside_its_folder_is_part_of_the_model():
    Path("inner").mkdir()
    prints = set()
    for content in "12":
        write("data.txt", content)
        prints.add(pf.Command("cat ../data.txt {{x}}", output={"pattern": "(.)"}, folder="inner").fingerprint())
    assert len(prints) == 2
