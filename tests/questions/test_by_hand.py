"""Calls that pfail cannot make: ask and tell."""

import contextlib
import csv
import random
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import ALL_METHODS, EXAMPLES, U, assert_near, cli, cli_json, logged_problem, mlflow_runs, write
from scipy.special import ndtr

import pfail as pf

OFF = {"store": "runs", "tracking": False}
VARIABLES = {"a": U, "b": U, "r": U}
ROD = """[variables]
E = { dist = "lognormal", mean = 210e9, cov = 0.1 }
A = { dist = "uniform", lower = 1.9e-3, upper = 2.1e-3 }
P = { dist = "gumbel", mean = 2.5e4, std = 5e3, size = 2 }
limit = { dist = "normal", mean = 5e-4, std = 4e-5 }
[response]
inputs = ["E", "A", "P"]
[capacity]
expression = "limit"
"""


def response(point):
    return point["a"] + 0.1 * point["b"] ** 2


def by_hand(**options):
    return pf.Problem(VARIABLES, pf.ByHand(["a", "b"]), "1.5 + 0.3 * r", **options)


def trips(problem, method=None, answer=response, **options):
    count, asked = 0, pf.ask(problem, method, **options, **OFF)
    while asked.points:
        result = pf.tell(problem, {point["id"]: answer(point) for point in asked.points}, **OFF)
        count, asked = count + 1, pf.ask(problem, **OFF)
    return count, result


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_method_gives_what_a_run_would(method):
    options = {"seed": 1, "cov": None if method in ("form", "sorm") else 0.3}
    _, told = trips(by_hand(), method, count=200, **options)
    ran = pf.run(by_hand().replace(response="a + 0.1 * b^2"), method, workers=200, **options)
    assert (told.pf, told.calls, told.stop) == (pytest.approx(ran.pf), ran.calls, ran.stop)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_smooth_problem_in_four_variables_takes_at_most_four_trips(seed):
    problem = pf.load(write("rod.toml", ROD))
    count, result = trips(problem, answer=lambda x: 2 * sum(x["P"]) / (x["E"] * x["A"]), count=12, seed=seed)
    assert count <= 4
    assert_near(result, pf.run(problem.replace(response="2 * sum(P) / (E * A)"), "impsmc", cov=0.003, seed=1).pf)


def test_answers_come_back_in_any_order_in_part_and_twice():
    problem, chance = by_hand(), random.Random(0)
    while points := pf.ask(problem, count=6, seed=1, **OFF).points:
        some = {point["id"]: response(point) for point in chance.sample(points, min(len(points), 4))}
        assert pf.tell(problem, some, **OFF).calls == (result := pf.tell(problem, some, **OFF)).calls
        assert not some.keys() & {point["id"] for point in pf.ask(problem, **OFF).points}
    assert result.pf == pytest.approx(pf.run(problem.replace(response="a + 0.1 * b^2"), seed=1, workers=6).pf)


def test_a_second_different_answer_is_refused_and_stores_nothing():
    problem = by_hand()
    first, second, *_ = (point["id"] for point in pf.ask(problem, **OFF).points)
    assert pf.tell(problem, {first: 1.0}, **OFF).stop == "waiting"
    for again in (1.1, None):
        with pytest.raises(pf.InputError, match=f"{first} was told as 1 before"):
            pf.tell(problem, {second: 2.0, first: again}, **OFF)
    assert pf.export("runs", "calls.csv") == 1


def test_an_answer_may_come_again_rounded():
    key = pf.ask(problem := by_hand(), **OFF).points[0]["id"]
    for value in (1.2049, 1.205, 1.2):
        assert pf.tell(problem, {key: value}, **OFF).calls == 1
    for value in (1.0, 1.21, 0.0):
        with pytest.raises(pf.InputError, match="was told as 1.2049 before"):
            pf.tell(problem, {key: value}, **OFF)


def test_a_mistyped_answer_can_be_corrected_and_the_others_stay_paid():
    points = pf.ask(problem := by_hand(), count=12, seed=1, **OFF).points
    answers, key = {point["id"]: response(point) for point in points}, points[3]["id"]
    pf.tell(problem, answers | {key: 100.0}, **OFF)
    assert "was told as 100 before" in pf.tell(problem, answers, correct=True, **OFF).warnings[-1]
    assert not answers.keys() & {point["id"] for point in pf.ask(problem, **OFF).points}
    assert_near(trips(problem)[1], pf.run(problem.replace(response="a + 0.1 * b^2"), "mc", cov=0.003, seed=1).pf)


def test_a_mix_up_shows_in_a_variable_that_hardly_varies():
    problem = pf.Problem({"t": pf.Normal(mean=293, std=0.2)}, pf.ByHand(["t"]), 294)
    _, first, second, *_ = pf.ask(problem, **OFF).points
    with pytest.raises(pf.InputError, match="was asked at"):
        pf.tell(problem, write("back.csv", f"id,t,response\n{first['id']},{second['t']},1"), **OFF)
    assert pf.tell(problem, write("back.csv", f"id,t,response\n{first['id']},{first['t']:.1f},1"), **OFF).calls == 1


def test_a_failure_is_asked_again_or_counts_as_collapse():
    median = pf.ask(problem := by_hand(), **OFF).points[0]["id"]
    assert "asks for it again" in pf.tell(problem, {median: None}, **OFF).warnings[-1]
    assert pf.ask(problem, **OFF).points[0]["id"] == median
    assert pf.tell(problem, {median: 0.0}, **OFF).calls == 1
    collapsing = by_hand(name="other", on_failure="fail").replace(capacity=9)
    _, result = trips(collapsing, answer=lambda point: None if point["a"] > 2 else point["a"], count=20, seed=1)
    assert_near(result, ndtr(-2))


def test_an_id_of_another_store_or_model_is_refused():
    key = pf.ask(by_hand(), **OFF).points[0]["id"]
    for problem, told, words in ((by_hand(), "p123", "never asked"), (by_hand(name="bridge"), key, "another model")):
        with pytest.raises(pf.InputError, match=words):
            pf.tell(problem, {told: 1.0}, **OFF)


def test_running_it_says_what_to_do():
    with pytest.raises(pf.InputError, match="pfail ask"):
        pf.run(by_hand())


def asked_rows(**options):
    pf.ask(by_hand(), count=4, output="out", seed=1, **OFF | options)
    return list(csv.DictReader(Path("out/points.csv").read_text().splitlines()))


def test_a_table_as_people_save_it():
    a, b, c, d = asked_rows()
    lines = ["Trip 1", "", "ID;a;Response (mm);Notes", f"{c['id'].upper()};{float(c['a']):.2f};1.5;ok"]
    lines += [f"{a['id']};0;-0.25;", f"{b['id']};;failed;", f"{d['id']};;;next week", "Checked by the lab"]
    write("back.csv", "\r\n".join(lines).replace(".", ",").encode("utf-16"))
    pf.tell(by_hand(), "back.csv", **OFF)
    pf.export("runs", "calls.csv")
    stored = list(csv.DictReader(Path("calls.csv").read_text().splitlines()))
    assert [(row["a"], row["response"]) for row in stored] == [(c["a"], "1.5"), (a["a"], "-0.25"), (b["a"], "")]


def test_a_workbook_with_several_outputs_and_a_status():
    problem = by_hand().replace(capacity={"sag": 2, "stress": "3 + r"})
    a, b, c, *_ = (point["id"] for point in pf.ask(problem, **OFF).points)
    book = openpyxl.Workbook()
    for row in (["id", "stress", "sag", "status"], [a, 2, 1, "OK"], [b, 9, 9, "diverged"], [c, 0, 0, "running"]):
        book.active.append(row)
    book.save("back.xlsx")
    pf.tell(problem, "back.xlsx", **OFF)
    assert pf.export("runs", "calls.csv") == 2 and ",1.0,2.0," in Path("calls.csv").read_text()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("id,a,response\n{id},9.5,1", "row 2: a is 9.5, but"),
        ("id,response\n{id},1.5 mm", "row 2.*not a number"),
        ("id,response\n{id},1\n{id},2", "row 3.*told as 1 before"),
        ("id,response,status\n{id},1,see mail", "row 2.*could mean"),
        ("id,response\n,1", "row 2.*no id"),
        ("id,response,note\n{id},1,249.7", "row 2.*could be one number"),
        ("id,response,minutes\n{id},1,049.7", "row 2.*could be one number"),
        ("id,a,b\n{id},0,0", "Head it 'response'"),
    ],
)
def test_what_is_wrong_in_a_table_is_named(table, words):
    with pytest.raises(pf.InputError, match=words):
        pf.tell(by_hand(), write("back.csv", table.format(**asked_rows()[0])), **OFF)


def test_answers_typed_into_the_points_are_read_and_never_overwritten():
    rows = asked_rows()
    typed = "id,response\n" + "".join(f"{row['id']},1\n" for row in rows[:2])
    write("out/points.csv", typed)
    assert asked_rows() == rows and Path("out/points-1.csv").read_text() == typed
    write("out/points.csv", typed)
    assert pf.tell(by_hand(), "out", **OFF).calls == 2


@pytest.mark.parametrize("how", ["sh pfail-command.sh", "ccx -i job > my.log", "ccx -i job"])
def test_solved_calculix_folders(how):
    problem = pf.load(EXAMPLES / "truss/problem.toml")
    first, *rest = pf.ask(problem, pf.MonteCarlo(n=4), output="out", seed=1, **OFF).points
    assert "4 folders have no finished result" in pf.tell(problem, "out", **OFF).warnings[0]
    for points, told in (([first], f"out/{first['id']}"), (rest, "out")):
        for point in points:
            subprocess.run(how, shell=True, cwd=f"out/{point['id']}", check=True, stdout=subprocess.DEVNULL)
        result = pf.tell(problem, told, **OFF)
    assert result.details["response"] == pf.run(problem, pf.MonteCarlo(n=4), seed=1).details["response"]
    assert any("log is not" in warning for warning in result.warnings) == (how == "ccx -i job")


@pytest.mark.parametrize(("how", "failures"), [("sh pfail-command.sh", 1), ("ccx -i job", 0)])
def test_a_calculix_job_that_broke_off_gives_no_value(how, failures):
    deck = (EXAMPLES / "truss/truss.inp").read_text()
    write("job.inp", deck.replace("*STEP\n*STATIC", "*STEP, NLGEOM, INC=2\n*STATIC\n0.1, 1., 1e-5, 0.1"))
    problem = pf.load(EXAMPLES / "truss/problem.toml").replace(
        response=pf.CalculiX("job.inp", output={"displacement": 4})
    )
    [point] = pf.ask(problem, count=1, output="out", **OFF).points
    subprocess.run(how, shell=True, cwd=f"out/{point['id']}", stdout=subprocess.DEVNULL)
    assert pf.tell(problem, "out", **OFF).stop == "waiting" and pf.export("runs", "calls.csv") == failures


@pytest.mark.parametrize(
    ("how", "file", "damage", "words"),
    [
        ("sh pfail-command.sh", "job.inp", lambda data: data.replace(b"e+", b"1e+", 1), "not the deck"),
        ("sh pfail-command.sh", "job.dat", lambda data: data[: data.rindex(b"\n", 0, -1) + 1], "shorter"),
        ("ccx -i job", "job.dat", lambda data: data[:-22], "middle of a line"),
        ("sh pfail-command.sh", "job.inp", lambda data: data.replace(b"\n", b"\r\n"), None),
    ],
)
def test_a_folder_that_came_back_changed(how, file, damage, words):
    problem = pf.load(EXAMPLES / "truss/problem.toml")
    [point] = pf.ask(problem, count=1, output="out", **OFF).points
    subprocess.run(how, shell=True, cwd=f"out/{point['id']}", check=True, stdout=subprocess.DEVNULL)
    path = Path("out", point["id"], file)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(pf.InputError, match=words) if words else contextlib.nullcontext():
        assert pf.tell(problem, "out", **OFF).calls == 1


@pytest.mark.slow
def test_the_commands_from_start_to_end():
    problem = logged_problem()
    while cli_json("ask", problem, "--count", 24, "--output", "out")["points"]:
        assert pf.status("pfail-runs").runs[0]["state"] == "waiting"
        for script in Path("out").glob("*/pfail-command.sh"):
            subprocess.run(["sh", script], check=True)
        result = cli_json("tell", problem, "out")
    assert result["stop"] == "target" and not result["warnings"] and "No call is owed" in cli("ask", problem).stdout
    assert cli_json("run", problem)["solver_runs"] == 0
    _, [run] = mlflow_runs("pfail-runs", "problem")
    assert run.info.status == "FINISHED" and run.data.metrics["pf"] == result["pf"]
    assert np.isfinite(result["cov"])
