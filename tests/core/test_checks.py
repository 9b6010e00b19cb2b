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


@pytest.mark.slow
@pytest.mark.parametrize(("method", "seeds"), [("adaptive", 10), ("is", 100), ("subset", 25), ("line", 40)])
def test_each_checks_interval_covers_and_is_not_idle(method, seeds):
    checks = [pf.run(problem(), method, seed=seed, cov=0.1).details["checks"] for seed in range(seeds)]
    for name, exact in EACH.items():
        pf_, low, high = np.array([(each[name]["pf"], *each[name]["ci"]) for each in checks]).T
        assert binomtest(int(((low <= exact) & (exact <= high)).sum()), seeds, 0.93, alternative="less").pvalue > 1e-3
        assert np.median(high - low) / 4 < 3 * np.sqrt(np.mean((pf_ - exact) ** 2))


@pytest.mark.parametrize("method", ALL_METHODS)
def test_checks_that_often_fail_together_each_keep_their_whole_pf(method):
    checks = {"one": "stress[1] <= 2.5", "two": "0.96 * stress[1] + 0.28 * (10 - factor) <= 2.6"}
    result = pf.run(problem(checks), method, seed=1, cov=None if method in ("form", "sorm") else 0.04)
    for name, beta in (("one", 2.5), ("two", 2.6)):
        assert result.details["checks"][name]["pf"] == pytest.approx(ndtr(-beta), rel=0.16 if result.ci else 0.01)


@pytest.mark.parametrize("method", ["adaptive", "mc", "subset"])
@pytest.mark.parametrize("beyond", [2.9, 1e9])
def test_a_checks_interval_allows_for_anything_where_the_solver_gave_no_answer(method, beyond):
    @pf.vectorized
    def brittle(a, b):
        return {"stress": np.where(a > 2.3, np.nan, a), "factor": 10 - b}

    checks = {"one": f"stress <= {beyond}", "two": "factor >= 7.5"}
    result = pf.run(pf.Problem(VARIABLES, brittle, checks=checks), method, seed=1, cov=0.1, on_failure="bound")
    one, two = (result.details["checks"][name]["ci"] for name in checks)
    assert one[0] < 1e-4 and ndtr(-2.3) < one[1] and two[0] < ndtr(-2.5) and ndtr(-2.5) + 0.9 * ndtr(-2.3) < two[1]
    assert "where any check may fail" in str(result)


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


@pytest.mark.parametrize("is_vectorized", [False, True])
def test_a_table_keeps_its_rows_and_columns_apart(is_vectorized):
    def table(a):
        return {"s": np.add.outer(a, [[-9, -9, -9], [-9, -9, 0]])}

    def checked(check):
        return pf.Problem({"a": U}, pf.vectorized(table) if is_vectorized else table, checks=check)

    assert pf.run(checked("s <= 3"), seed=1).details["places"]["check"][0]["place"] == "s[1, 2]"
    with pytest.raises(pf.InputError, match=r"index of 's', which has the shape \(2, 3\)"):
        pf.run(checked("abs(s[1]) <= 3"), seed=1)


@pytest.mark.parametrize(("check", "is_warned"), [("stress <= r", True), ("stress[1] <= r", False)])
def test_form_warns_that_it_follows_one_place(check, is_warned):
    assert any("only the place" in warning for warning in pf.run(problem(check), "form").warnings) == is_warned


@pytest.mark.parametrize("check", ["stress >= r", "12 <= factor <= 8"])
def test_a_reversed_check_is_warned_of(check):
    assert any("reversed" in warning for warning in pf.run(problem(check), pf.MonteCarlo(n=200), seed=1).warnings)


def test_a_checks_share_is_its_part_of_pf():
    result = pf.run(problem(), seed=1)
    assert all(each["share"] == pytest.approx(each["pf"] / result.pf) for each in result.details["checks"].values())


@pytest.mark.parametrize(
    ("text", "failing"),
    [("0 < n <= 2", [0]), ("0 <= n < 2", [2]), ("2 >= n > 0", [0]), ("0 < n < 2", [0, 2]), ("0 <= n <= 2", [])],
)
def test_each_sign_of_a_chain_keeps_its_own_strictness(text, failing):
    chances = np.array([0.2, 0.5, 0.3])
    variables = {"n": pf.Discrete(values=[0, 1, 2], probabilities=chances.tolist())}
    method = pf.MonteCarlo(n=20_000)
    assert pf.run(pf.Problem(variables, {"y": "n"}, checks=text.replace("n", "y")), method, seed=1).pf == pytest.approx(
        chances[failing].sum(), abs=0.02
    )
    given = pf.run(pf.Problem(variables, {"y": "n"}, checks="abs(y - 1) > 0.5", given=[text]), method, seed=1)
    assert given.pf == pytest.approx(0.5 / (1 - chances[failing].sum()), abs=0.03)


def test_an_empty_output_fails_a_call_only_if_a_check_reads_it():
    def model(x):
        return {"s": x, "cracked": np.flatnonzero([x < 1])}

    problem = pf.Problem({"x": pf.Normal(mean=0, std=1)}, model, checks="s <= 2", on_failure="fail")
    assert pf.run(problem, seed=1).pf == pytest.approx(ndtr(-2), rel=0.1)
    reading = pf.Problem({"x": pf.Normal(mean=0, std=1)}, model, checks="cracked <= 2", on_failure="fail")
    assert pf.run(reading, pf.MonteCarlo(n=2000), seed=1).pf == pytest.approx(ndtr(-1), rel=0.15)


def test_with_time_one_capacity_serves_several_responses():
    problem = pf.Problem({"a": pf.Normal(mean=0, std=1)}, {"x": "a", "y": "-a"}, 2, time=[1, 2])
    assert pf.run(problem, pf.MonteCarlo(n=40_000), seed=1).pf == pytest.approx(2 * ndtr(-2), rel=0.1)
