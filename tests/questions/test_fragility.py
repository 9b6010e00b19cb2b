"""Fragility curves and annual rates, against closed forms."""

import re
import shutil
import sys

import numpy as np
import pytest
from helpers import EXAMPLES, U, assert_near, cli, cli_json, mlflow_runs
from scipy.special import ndtr, ndtri

import pfail as pf

LEVELS = np.geomspace(0.01, 10, 7)
POWER_LAW = LEVELS, 4e-4 * LEVELS**-2.5
SCATTER = pf.LogNormal(log_mean=0, log_std=0.3)
EFFECTS = np.exp(0.35 * np.random.default_rng(0).permutation(ndtri((np.arange(20) + 0.5) / 20)))


def rate(median, dispersion):
    return 4e-4 * median**-2.5 * np.exp((2.5 * dispersion) ** 2 / 2)


def assert_lognormal(own, values, median, dispersion, widest=0.4):
    """`own` has a curve's figures by name."""
    exact = {"median": median, "dispersion": dispersion, "annual_rate": rate(median, dispersion)}
    for key, value in exact.items():
        low, high = own[f"{key}_ci"]
        assert abs(own[key] - value) < 0.75 * (high - low) < widest * value, key
    curve, (low, high) = ndtr(np.log(np.array(values) / median) / dispersion), np.transpose(own["ci"])
    assert ((low <= curve) & (curve <= high)).mean() >= 0.8


@pytest.mark.slow
def test_damage_states_come_from_one_set_of_calls_and_have_the_closed_form_rate():
    checks = {"slight": "d <= 0.6", "severe": "d <= 1.3 * r", "never": "b <= 1"}
    variables = {"im": 1.0, "a": SCATTER, "r": pf.LogNormal(log_mean=0, log_std=0.2)}
    problem = pf.Problem(variables, lambda im, a: {"d": im * a, "b": a / (9 + a)}, checks=checks)
    found = pf.fragility(problem, "im", (0.1, 5), hazard=POWER_LAW, seed=1)
    assert_lognormal(found.checks["slight"], found.values, 0.6, 0.3)
    assert_lognormal(found.checks["severe"], found.values, 1.3, np.hypot(0.3, 0.2))
    assert found.stop == "target" and found.calls < 60 and max(found.checks["never"]["pf"]) < 1e-4
    assert found.probability == pytest.approx(1 - np.exp(-50 * found.annual_rate))
    assert [warning for warning in found.warnings if "no median" in warning and "'never'" in warning]


def test_every_record_is_tried_and_the_scatter_between_them_is_learnt():
    tried = set()

    def drift(im, a, record):
        tried.add(record)
        return im * a**0.5 * EFFECTS[int(record)]

    problem = pf.Problem({"im": 1.0, "a": SCATTER, "record": pf.Discrete(range(20))}, drift, 1)
    found = pf.fragility(problem, "im", (0.15, 6), hazard=POWER_LAW, seed=1)
    assert len(tried) == 20 and found.calls < 70
    assert found.dispersion == pytest.approx(np.hypot(0.15, np.log(EFFECTS).std()), rel=0.05)
    assert found.annual_rate == pytest.approx(rate(1 / EFFECTS, 0.15).mean(), rel=0.15)


def test_a_curve_that_is_no_lognormal_is_said_to_be_none():
    variables = {"im": 1.0, "a": pf.LogNormal(log_mean=0, log_std=0.08), "k": pf.Discrete([1, 3], [0.6, 0.4])}
    found = pf.fragility(pf.Problem(variables, "im * a * k", 1.5), "im", (0.3, 3), hazard=POWER_LAW, seed=1)
    assert "lognormal fits badly" in found.warnings[0]
    assert found.annual_rate == pytest.approx(0.6 * rate(1.5, 0.08) + 0.4 * rate(0.5, 0.08), rel=0.1)


def test_evidence_and_collapse_combine_with_it():
    def drift(im, a):
        if im * a > 1:
            raise pf.Diverged("it fell over")
        return {"d": im * a}

    given = [pf.Measured("log(a)", 0.2, std=0.3)]
    problem = pf.Problem({"im": 1.0, "a": SCATTER}, drift, checks={"c": "d <= 2"}, given=given, on_failure="fail")
    found = pf.fragility(problem, "im", (0.3, 3), hazard=POWER_LAW, seed=1)
    assert_lognormal(vars(found), found.values, np.exp(-0.1), 0.3 / 2**0.5, widest=0.5)  # collapses: ±30%


def test_what_lies_outside_the_range_or_the_table_is_not_dropped():
    problem = pf.Problem({"im": 1.0, "a": SCATTER}, "im * a", 1)
    found = pf.fragility(problem, "im", (0.7, 1.2), hazard=(LEVELS[:5], POWER_LAW[1][:5]), seed=1)
    assert found.annual_rate == pytest.approx(rate(1, 0.3), rel=0.08)
    assert found.annual_rate_ci[0] < rate(1, 0.3) < found.annual_rate_ci[1]
    assert all(any(words in warning for warning in found.warnings) for words in ("outside the range", "ends too soon"))


@pytest.mark.slow
def test_the_command_gives_a_verdict_a_page_a_csv_and_an_mlflow_run_and_pays_once():
    shutil.copytree(EXAMPLES / "levee", "levee")
    command = [
        "fragility",
        "levee/at-a-level.toml",
        "--over",
        "h",
        "--between",
        "2,7",
        "--hazard",
        "levee/levels.csv",
        "--seed",
        "1",
    ]
    first, again = cli_json(*command, "--csv", "curves.csv"), cli_json(*command)
    assert first["checks"]["overflow"]["median"] == pytest.approx(5.6, rel=0.02)
    assert (again["median"], again["solver_runs"]) == (first["median"], 0)
    assert "pf of piping" in open("curves.csv").readline() and "fragility" in cli("status").stdout  # noqa: SIM115
    page = pf.report(store="pfail-runs").read_text(encoding="utf-8")
    assert re.search(r"The target is met: the median h at failure is 5\.\d+ m", page) and page.count("<img") == 4
    _, [run] = mlflow_runs("pfail-runs", "Levee")
    assert run.data.metrics["annual_rate"] == first["annual_rate"] and run.data.tags["verdict"] == "met"


@pytest.mark.parametrize("example", ["levee", "welded-detail"])
def test_an_example_has_its_reference(example):
    problem = pf.load(EXAMPLES / example / "problem.toml")
    assert_near(pf.run(problem, seed=1, cov=0.1), float(re.search(r"\d\.\d+e-\d", problem.about)[0]))


def test_the_frame_example_is_given_its_records():
    shutil.copytree(EXAMPLES / "seismic-frame", "frame")
    sys.path.append("frame")
    __import__("make_records").write("frame/motions")
    solved = pf.solve(pf.load("frame/problem.toml"), "means", store=None)
    assert 0.005 < solved.rows[0]["solver"] < 0.025


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"over": "a"}, "Give it any fixed value"),
        ({"over": "unused"}, "Neither the solver nor a check"),
        ({"between": (3, 1)}, "must rise"),
        ({"hazard": ([100, 200], [0.1, 0.01])}, "same unit"),
        ({"hazard": ([1, 2, 3], [0.1, 0.01, 0.02])}, "row 3"),
        ({"hazard": "none.csv"}, "none.csv"),
    ],
)
def test_bad_input_is_refused_before_any_call(arguments, said):
    problem = pf.Problem({"im": 1.0, "unused": 2.0, "a": U}, lambda im, a: pytest.fail("called"), 1)
    with pytest.raises(pf.InputError, match=said):
        pf.fragility(problem, **{"over": "im", "between": (0.2, 3)} | arguments)


@pytest.mark.parametrize("target", ["3.8", np.nan, 380])
def test_a_bad_target_is_refused_before_any_call(target):
    problem = pf.Problem({"x": pf.Normal(mean=1, std=0.2), "im": 1.0}, lambda x, im: pytest.fail("called"), 2)
    with pytest.raises(pf.InputError, match="target_beta"):
        pf.fragility(problem, "im", (0.5, 3), target_beta=target)
