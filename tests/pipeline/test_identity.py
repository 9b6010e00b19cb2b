"""No edit brings back an old answer, and no harmless one loses a call."""

import importlib
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from helpers import U, cli, logged, logged_problem, normals, stored_run, wait_for, write
from model_edits import CHANGES, FUNCTION, HARMLESS, NOT_FOLLOWED, PYTHON, TIMES, UNSEEN, model

import pfail as pf

X = 'x = { dist = "lognormal", mean = 1, cov = 0.1 }'
OF_THE_SURROUNDINGS = (
    "a file that it does not read",
    "its own log",
    "a variable that is only passed on",
    "the deck renamed",
)
TWO_CALLS = pf.MonteCarlo(n=2)


class Project:
    """A model's folder. Each `problem()` sees it as a new process would."""

    def __init__(self, monkeypatch):
        self.patch, self.parts, self.modules = monkeypatch, {"variables": ""}, set(sys.modules)
        monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
        monkeypatch.syspath_prepend(os.getcwd())

    def write(self, files, k="2"):
        for name, text in files.items():
            text = text.replace("¤", k).replace("@/", f"{os.getcwd()}/")
            if name in ("response", "variables"):
                self.parts[name] = text
            elif name.startswith("$"):
                self.patch.setenv(name[1:], text)
            elif text.startswith("-> "):
                Path(name).parent.mkdir(exist_ok=True)
                Path(name).unlink(missing_ok=True)
                Path(name).symlink_to(text[3:])
            else:
                write(name, text).chmod(0o755 if text.startswith("#!") else 0o644)

    def problem(self):
        self.forget()
        if self.parts["response"] == FUNCTION:
            return pf.Problem({"x": pf.LogNormal(mean=1, cov=0.1)}, importlib.import_module("model").f, 9)
        text = "capacity = 9\n[variables]\n" + X + "\n{variables}\n[response]\n{response}".format(**self.parts)
        return pf.load(write("problem.toml", text))

    def forget(self):
        for name in set(sys.modules) - self.modules:
            if str(getattr(sys.modules[name], "__file__", "")).startswith(os.getcwd()):
                del sys.modules[name]
        importlib.invalidate_caches()

    def run(self, **options):
        return stored_run(self.problem(), TWO_CALLS, **options)

    def before_and_after(self, edit):
        self.write(start := edit.files | {"response": edit.response})
        before = self.run()
        self.write({name: text for name, text in start.items() if "¤" in text} | edit.after, "3")
        return before, self.run()


@pytest.fixture
def project(monkeypatch):
    made = Project(monkeypatch)
    yield made
    made.forget()


def mean(result):
    return result.details["response"]["mean"]


def test_the_table_is_long_enough():
    assert len(CHANGES) >= 50 and {name.partition(":")[0] for name in CHANGES} == {
        "file",
        "function",
        "expression",
        "command",
        "calculix",
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_model_gets_no_old_answer(name, project):
    before, after = project.before_and_after(CHANGES[name])
    assert mean(after) == pytest.approx(1.5 * mean(before), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_edit_loses_no_call(name, project):
    before, after = project.before_and_after(HARMLESS[name])
    repeated = name.partition(": ")[2] in OF_THE_SURROUNDINGS
    assert (before.solver_runs, after.solver_runs, mean(after)) == (2, repeated, mean(before))
    assert after.details.get("repeated_calls", 0) == repeated


@pytest.mark.parametrize("name", NOT_FOLLOWED)
def test_a_change_that_cannot_be_followed_gets_no_old_answer(name, project):
    before, after = project.before_and_after(NOT_FOLLOWED[name])
    assert mean(after) == pytest.approx(1.5 * mean(before), rel=1e-5)


def test_check_catches_an_edit_inside_an_installed_package(project):
    before, _ = project.before_and_after(UNSEEN)
    checked = pf.check(project.problem(), store="runs")
    assert checked.repeated["changed"] and "has changed" in checked.warnings[0]
    assert mean(project.run()) == pytest.approx(1.5 * mean(before))


def test_check_finds_an_unchanged_model_unchanged():
    stored_run(problem := pf.load(logged_problem()), TWO_CALLS)
    checked = pf.check(problem, store="runs")
    assert not checked.repeated["changed"] and logged("end")[2] in logged("end")[:2] and "same answer" in str(checked)


def test_the_result_says_what_set_calls_aside_and_undoing_it_brings_them_back(project):
    _, after = project.before_and_after(CHANGES["file: a file read in the call"])
    assert after.details["not_reused"] == {"changed": os.path.abspath("k.txt"), "calls": 2} and "k.txt" in str(after)
    write("k.txt", "2")
    assert project.run().solver_runs == 0


def test_two_models_each_import_their_own_helper_inside_a_function():
    found = []
    for k in (2, 3):
        write(f"m{k}/helper.py", f"K = {k}")
        write(f"m{k}/model.py", "def f(x):\n    import helper\n    return helper.K + 0 * x\ndef r(y):\n    return y")
        sides = '[response]\npython = "model.py:f"\n[capacity]\npython = "model.py:r"'
        problem = pf.load(write(f"m{k}/problem.toml", f"[variables]\n{X}\ny = 9\n{sides}"))
        found.append(pf.run(problem, TWO_CALLS).details["response"]["mean"])
    assert found == [2, 3]


def test_a_global_that_differs_on_every_start_is_named(project):
    project.write(
        model("return helper.JOB and 2 * x", "import helper", helper_py="import uuid\nJOB = uuid.uuid4().hex")
    )
    project.write({"response": FUNCTION})
    project.run()
    assert 'ignore = ["JOB"]' in project.run().warnings[-1]
    assert stored_run(project.problem().replace(ignore=["JOB"]), TWO_CALLS).solver_runs == 0


def test_a_moved_project_keeps_its_calls_and_watches_its_own_copy():
    write("a/k.txt", "2")
    write("a/model.py", model("return float(open('k.txt').read()) * x")["model.py"])
    write("a/problem.toml", f"capacity = 9\n[variables]\n{X}\n[response]\n{PYTHON}")
    first = stored_run(pf.load("a/problem.toml"), TWO_CALLS, store="a/runs")
    shutil.copytree("a", "copy")
    write("copy/k.txt", "3")
    Path("a").rename("moved")
    moved, copied = (
        stored_run(pf.load(f"{name}/problem.toml"), TWO_CALLS, store=f"{name}/runs") for name in ("moved", "copy")
    )
    assert moved.solver_runs == 0 and mean(copied) == pytest.approx(1.5 * mean(first))


@pytest.mark.parametrize("name", ["a file read in the call", "a file read once and cached"])
def test_within_one_process_the_store_gives_what_the_function_does(name, project):
    project.write(CHANGES[f"function: {name}"].files | {"response": FUNCTION})
    before = stored_run(problem := project.problem(), TWO_CALLS)
    write("k.txt", "3")
    assert mean(stored_run(problem, TWO_CALLS)) == mean(pf.run(problem, TWO_CALLS, seed=1))
    assert mean(project.run()) == pytest.approx(1.5 * mean(before))


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("kind", ["file", "command"])
def test_an_edit_during_a_run_spoils_no_stored_call(kind, workers, project):
    files = {
        "file": model(
            "time.sleep(0.05); print(x, file=open('ran', 'a')); return float(open('k.dat').read()) * x", "import time"
        )
        | {"response": PYTHON},
        "command": {
            "response": "command = 'sh @/run.sh {{x}}'\noutput = { pattern = 'S=(\\S+)' }",
            "run.sh": "sleep 0.05; echo >> @/ran\n" + TIMES % "$(cat @/k.dat)",
        },
    }
    project.write(files[kind] | {"k.dat": "2", "ran": ""})

    def edit():
        wait_for(lambda: Path("ran").read_text().count("\n") > 2 * workers)
        write("k.new", "3").replace("k.dat")

    (editor := threading.Thread(target=edit)).start()
    with pytest.raises(pf.SolverError, match="changed during the run.*k.dat"):
        stored_run(project.problem(), pf.MonteCarlo(n=40), workers=workers)
    editor.join()
    assert pf.export("runs", "calls.csv") == Path("ran").read_text().count("\n")
    write("k.dat", "2")
    time.sleep(0.02)
    resumed = stored_run(project.problem(), pf.MonteCarlo(n=40), workers=workers)
    plain = pf.run(pf.Problem({"x": pf.LogNormal(mean=1, cov=0.1)}, "2 * x", 9), pf.MonteCarlo(n=40), seed=1)
    assert resumed.solver_runs < 40 and mean(resumed) == pytest.approx(mean(plain))


SETTINGS = "K = 2\nclass Steel:\n    k = 1\ndef law(x):\n    return x\ndef f(x):\n    return K * Steel.k * law(x)"


@pytest.mark.parametrize(
    "change",
    ["settings.K = 3", "settings.Steel.k = 1.5", "settings.law = lambda x: 1.5 * x"],
)
def test_what_is_set_at_run_time_reaches_the_workers(change, project):
    write("settings.py", SETTINGS)
    settings = importlib.import_module("settings")
    exec(change, {"settings": settings})
    problem = pf.Problem({"x": U}, settings.f, 3)
    parallel = stored_run(problem, "form", workers=2)
    assert parallel.beta == pytest.approx(1) and not parallel.warnings
    studied = pf.study(problem, "form", seeds=2, workers=2)
    assert studied.results[0]["pf"] == pytest.approx(parallel.pf) and not studied.warnings


def test_a_module_edited_since_it_was_imported_is_not_run_in_workers(project):
    write("settings.py", SETTINGS)
    problem = pf.Problem({"x": U}, importlib.import_module("settings").f, 2)
    write("settings.py", SETTINGS.replace("return x", "return 5 * x"))
    result = pf.run(problem, "form", workers=2)
    assert result.beta == pytest.approx(1) and "one at a time" in result.warnings[0]


@pytest.mark.parametrize("listed", ['files = ["r.txt"]', ""], ids=["listed", "unlisted"])
@pytest.mark.parametrize(
    "source",
    ["R = float(open('r.txt').read())\ndef r():\n    return R", "def r():\n    return float(open('r.txt').read())"],
    ids=["on import", "in the call"],
)
def test_a_capacitys_data_is_part_of_the_problem(listed, source):
    write("capacity.py", source)
    write(
        "p.toml",
        f'response = "x"\n[variables]\nx = {{ dist = "normal", mean = 0, std = 1 }}\n'
        f'[capacity]\npython = "capacity.py:r"\n{listed}',
    )
    for limit in (3, 1):
        write("r.txt", str(limit))
        assert stored_run(pf.load("p.toml"), "form").beta == pytest.approx(limit)


def test_edited_old_runs_are_read_again():
    ids = set()
    for limit in (3, 2):
        write("old.csv", f"U,g\n0,{limit}\n1,{limit - 1}\n")
        ids.add(stored_run(normals("2 - U"), learn_from="old.csv", budget=9).run_id)
    assert len(ids) == 2


def test_a_script_keeps_its_calls_from_one_process_to_the_next():
    script = (
        "import time, pfail as pf\nT0 = time.time()\nCALLS = []\n"
        "def g(x):\n    CALLS.append(time.time() - T0)\n    return 3 - x\n"
        "for budget in (50, 51):\n"
        "    pf.run(pf.Problem({'x': pf.Normal(mean=0, std=1)}, limit_state=g), 'form',"
        " budget=budget, store='runs', tracking=False)\n"
        "print(len(CALLS))"
    )

    counts = [
        subprocess.check_output([sys.executable, write("s.py", text)], text=True)
        for text in (script, "# again\n" + script)
    ]
    assert [int(count) for count in counts] == [cli("export", "--store", "runs").stdout.count("\n") - 1, 0]


def test_an_edit_to_a_file_that_the_model_rewrites_is_put_to_the_test(project):
    body = "k = Path('@/job').read_text().split()[0]; Path('@/job').write_text(f'{k} {x}'); return float(k) * x"
    project.write({"model.py": f"from pathlib import Path\ndef f(x):\n    {body}", "job": "2.0", "response": PYTHON})
    time.sleep(0.05)
    before = project.run()
    assert project.run().solver_runs == 0
    project.write({"job": "3.0"})
    assert mean(project.run()) == pytest.approx(1.5 * mean(before))


def test_an_ignored_word_does_not_mean_a_folder_above_the_model(monkeypatch):
    os.makedirs("scratch/job")
    monkeypatch.chdir("scratch/job")
    write("model.py", "def s(x):\n    return x + float(open('k.txt').read())\n")
    betas = []
    for k in ("1", "2.0"):
        write("k.txt", k)
        problem = pf.Problem({"x": pf.Normal(mean=0, std=1)}, pf.PythonFile("model.py:s"), 3, ignore=["scratch"])
        betas.append(pf.run(problem, "form", store="runs", tracking=False).beta)
    assert betas == pytest.approx([2, 1], abs=1e-3)
