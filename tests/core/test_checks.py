"""Checks over named outputs, and derived quantities."""

import numpy as np
import pytest
from helpers import ALL_METHODS, U, assert_near, cli_json, stored_run, write
from scipy.special import ndtr
from scipy.stats import binomtest

import pfail as pf

VARIABLES = {"a": U, "b": U, "r": pf.Normal(mean=4, std=0.75)}
TWO = {"yield": "max(stress) <= r", "stability": "factor >= 7"}
EACH = {"yield": ndtr(-4 / 1.25), "stability": ndtr(-3)}
BOTH = 1 - (1 - EACH["yield"]) * (1 - EACH["stability"])


@pf.vectorized
def solve(a, b):
    return {"stress": np.column_stack([a - 1, a, a - 2]), "factor": 10 - b}


def problem(checks=TWO, **options):
    return pf.Problem(VARIABLES, solve, checks=checks, **options)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_method_takes_checks(method):
    cov = None if method in ("form", "sorm") else 0.25 if method == "smc" else 0.1
    result = pf.run(problem(), method, seed=1, cov=cov)
    assert_near(result, BOTH)
    for name, check in result.details["checks"].items():
        assert check["pf"] == pytest.approx(EACH[name], rel=0.5 if result.ci else 0.02)
        assert (check["ci"] is None) == (result.ci is None)
    assert "yield: " in str(result)


@pytest.mark.parametrize(("method", "seeds"), [("adaptive", 10), ("is", 100), ("subset", 25), ("line", 40)])
def test_each_checks_interval_covers_and_is_not_idle(method, seeds):
    checks = [pf.run(problem(), method, seed=seed, cov=0.1).details["checks"] for seed in range(seeds)]
    for name, exact in EACH.items():
        pf_, low, high = np.array([(each[name]["pf"], *each[name]["ci"]) for each in checks]).T
        assert binomtest(int(((low <= exact) & (exact <= high)).sum()), seeds, 0.93, alternative="less").pvalue > 1e-3
        assert np.median(high - low) / 4 < 3 * np.sqrt(np.mean((pf_ - exact) ** 2))


def test_a_check_that_no_call_came_near_gets_only_an_upper_bound():
    result = pf.run(problem(TWO | {"far": "factor <= 19"}), seed=1)
    low, high = result.details["checks"]["far"]["ci"]
    assert low == 0 and 0.01 * result.pf < high < 0.1 * result.pf and "far: under" in str(result)


@pytest.mark.parametrize(
    ("check", "exact"),
    [
        ("stress <= 3", ndtr(-3)),
        ("3 > stress[1]", ndtr(-3)),
        ("min(stress) >= -5", ndtr(-3)),
        ("7 <= factor <= 13", 2 * ndtr(-3)),
        ("stress[1]^2 + (factor - 10)^2 <= 14", np.exp(-7)),
        ("mean(stress) + b <= 3", ndtr(-4 / 2**0.5)),
        ("max(stress) / r <= 1", EACH["yield"]),
        ("max(stress - r) + factor <= 10.5", ndtr(-4.5 / (2 + 0.75**2) ** 0.5)),
    ],
)
def test_the_forms_of_a_check(check, exact):
    assert_near(pf.run(problem(check), seed=1), exact)


def test_a_parallel_system_of_checks():
    result = pf.run(problem({"one": "stress <= 2", "two": "factor >= 8"}, system="parallel"), seed=1)
    assert_near(result, ndtr(-2) ** 2)
    assert result.details["checks"]["one"]["pf"] == pytest.approx(ndtr(-2), rel=0.1)


@pytest.mark.parametrize(
    ("check", "words"),
    [
        ("max(stres) <= r", "Did you mean 'stress'"),
        ("max(stress) - r", "<= or >="),
        ("stress <= r and factor >= 1", "joins several"),
        ("stress[3] <= r", "past the end"),
        ("a <= r", "No check reads an output"),
        ("sqrt(stress[1] - 9) <= r", "undefined"),
    ],
)
def test_a_bad_check_gets_one_message(check, words):
    with pytest.raises(pf.InputError, match=words):
        pf.run(problem(check), seed=1)


def test_a_new_check_finds_the_stored_calls():
    first = stored_run(problem("max(stress) <= 2"), pf.MonteCarlo(n=300))
    second = stored_run(problem("factor >= 8"), pf.MonteCarlo(n=300))
    assert (first.solver_runs, second.solver_runs) == (300, 0) and second.pf > 0


def test_a_command_gives_arrays_and_derived_quantities_reach_its_markers():
    write("deck.txt", "{{total}}\n")
    write("solver.sh", "awk '{ for (i = 0; i < 3; i++) print \"S =\", $1 - i }' deck.txt\n")
    write(
        "problem.toml",
        '[variables]\na = { dist = "normal", mean = 0, std = 3 }\nb = { dist = "normal", mean = 0, std = 4 }\n'
        '[derived]\ntotal = "a + b"\nallowed = "3 * 5"\n'
        '[response]\ncommand = "sh solver.sh"\ntemplates = ["deck.txt"]\n'
        "[response.output]\nstress = { pattern = 'S = (\\S+)', matches = \"all\" }\n"
        '[checks]\nyield = "stress <= allowed"\n',
    )
    result = cli_json("run", "problem.toml", "--seed", 1, "--tracking", "off")
    assert result["pf"] == pytest.approx(ndtr(-3), rel=0.1)
    assert result["details"]["places"]["yield"][0]["place"] == "stress[0]"
