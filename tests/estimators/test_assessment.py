"""Evidence, time, fields and few tests, from a problem to its result."""

from pathlib import Path

import numpy as np
import pytest
from assessment_problems import CASES, TESTS
from helpers import EXAMPLES, U, assert_consistent, assert_near, normals, stored_run, write
from scipy.special import ndtr, ndtri

import pfail as pf


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seeds"), [("measured", 12), ("proof load", 8), ("Frank", 8), ("impact", 8)])
def test_few_calls_and_a_true_interval(name, seeds):
    case = CASES[name]
    results = [pf.run(case.problem, seed=seed) for seed in range(seeds)]
    assert_consistent(results, case.exact, bias=0.01)
    assert np.median([result.calls for result in results]) <= 40 and not any(result.warnings for result in results)
    errors = [(result.pf / case.exact - 1) / result.cov for result in results]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.6
    if case.prior:
        assert np.mean([result.details["prior"]["pf"] for result in results]) == pytest.approx(case.prior, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["degrading", "fifty years", "inspected"])
def test_each_year_against_its_exact_value(name):
    case = CASES[name]
    assert_near(result := pf.run(case.problem, seed=1), case.exact)
    assert result.calls <= 25 and not result.warnings
    curves = result.details["over_time"]
    for kind in ("cumulative", "annual"):
        for t, exact in getattr(case, kind).items():
            pf_then, (low, high) = (curves[f"{kind}_pf{part}"][curves["t"].index(t)] for part in ("", "_ci"))
            assert abs(np.log(pf_then / exact)) < np.log(high / low) < 0.6, (kind, t)  # 4 standard errors


def test_the_year_in_which_a_target_is_passed_and_a_history_from_the_solver():
    def history(a, t):
        return {"s": a + 0.02 * t}

    problem = pf.Problem({"a": U}, history, checks="s <= 4", time=range(0, 101, 5), target_beta=2.85)
    result = stored_run(problem)
    curves = result.details["over_time"]
    assert curves["cumulative"] == pytest.approx(4 - 0.02 * np.array(curves["t"]), abs=0.04)
    assert curves["annual_pf"][-1] == pytest.approx(1 - (ndtr(2) / ndtr(2.1)) ** 0.2, rel=0.1)
    assert curves["target_passed"]["cumulative"]["t"] == 60 and "falls under 2.85 at t = 60" in str(result)
    assert stored_run(problem, target_beta=1).details["over_time"]["target_passed"]["cumulative"]["t"] is None
    assert all(f"The {kind} β, with" in pf.report(result).read_text() for kind in ("cumulative", "annual"))
    with pytest.raises(pf.InputError, match="has 3 values, and there are 21 times"):
        pf.run(problem.replace(response=lambda a: {"s": a * np.ones(3)}))


def test_measured_outputs_and_plain_sampling_agree_with_the_closed_form():
    given = [pf.Measured("sag", 1.0, std=0.5)]
    exact = ndtr(-(2.5 - 0.8) / 1.2**0.5)
    by_checks = pf.Problem({"a": U, "b": U}, {"sag": "a", "s": "a + b"}, checks={"c": "s <= 2.5"}, given=given)
    by_modes = pf.Problem({"a": U, "b": U}, {"sag": "a", "s": "a + b"}, {"sag": 99, "s": 2.5}, given=given)
    assert_near(result := pf.run(by_checks, seed=1), exact)
    assert_near(pf.run(by_modes, "mc", cov=0.02, seed=1), exact)
    assert list(result.details["checks"]) == ["c"] and result.details["alpha"]["a"] == pytest.approx(-0.707, abs=0.01)
    page = pf.report(result).read_text()
    assert "Before and after the evidence" in page and "sag measured as 1" in page and "given 1" not in page


def test_evidence_that_is_nearly_or_quite_impossible():
    odd = pf.run(normals("7 - U", given=[pf.Measured("U", 4.5, std=1 / 3)], target_beta=3), seed=1)
    assert odd.beta == pytest.approx((7 - 4.05) / 0.1**0.5, abs=0.05) and odd.stop == "target"
    assert "nearly impossible" in odd.warnings[0] and odd.verdict == "cannot be confirmed"
    none = pf.run(normals("3 - U", given=["U^2 <= -1"]), "mc", seed=1)
    assert np.isnan(none.pf) and none.stop == "stalled" and "agrees with the evidence" in none.warnings[0]


@pytest.mark.slow
def test_the_answer_is_that_of_the_whole_field():
    """Two terms hold little of a rough field's mean square, so cutting it off there would give next to nothing."""
    field = pf.Field(U, np.arange(40), length=1e-3, terms=2)
    problem = pf.Problem({"s": field, "q": U}, pf.vectorized(lambda s, q: 0.05 * (s**2).sum(axis=1) + q), 4)
    squares = np.random.default_rng(0).chisquare(40, 400_000)
    assert_near(pf.run(problem, seed=1, cov=0.15), ndtr(0.05 * squares - 4).mean())


@pytest.mark.parametrize("seed", [1, 2])
def test_a_rare_state_between_two_common_ones_is_found(seed):
    variables = {"Q": U, "state": pf.Discrete([0, 1, 2], [0.6, 0.002, 0.398])}
    result = pf.run(pf.Problem(variables, "Q + 4 * (state == 1)", 4.5), cov=0.1, budget=60, seed=seed)
    assert result.ci[0] < 0.002 * ndtr(-0.5) + ndtr(-4.5) < result.ci[1]


def test_places_are_not_taken_for_times():
    def problem(points, check):
        return pf.Problem({"Q": pf.Field(U, points, 2)}, checks=check, time=[1, 2, 3])

    assert problem([1, 2, 3], "Q <= 5 - t") and problem([0, 1, 2], "max(Q) <= 5 - t")
    with pytest.raises(pf.InputError, match="'Q' with the 3 times, and they may be places"):
        problem([0, 1, 2], "Q <= 5 - t")


def test_a_long_step_gives_a_mean_rate_and_a_load_that_stays_is_remarked_on():
    def run(size):
        return pf.run(pf.Problem({"Q": pf.Normal(mean=0, std=1, size=size)}, checks="Q <= 3", time=[5, 10]), seed=1)

    assert run("t").details["over_time"]["annual_pf"] == pytest.approx([ndtr(-3) / 5] * 2, rel=0.1)
    assert "does not grow" in run(None).warnings[0]


def test_evidence_on_outputs_is_not_misread():
    def solver(a):
        return {"s": a if a < 2 else np.nan, "e": a}

    def run(given):
        return pf.run(
            pf.Problem({"a": U}, solver, checks="s <= 3", given=[given], on_failure="fail"),
            pf.MonteCarlo(n=500),
            seed=1,
        )

    assert "taken to agree" in run(pf.Measured("s", 0, std=0.3)).warnings[-1]
    with pytest.raises(pf.InputError, match="'e' is both"):
        run("e * a <= 1")


def test_a_measurement_outweighs_a_fit():
    variables = {"R": pf.fit([301, 284, 322, 296, 315, 277], "normal"), "S": pf.Normal(mean=240, std=20)}
    assert not pf.run(pf.Problem(variables, limit_state="R - S", given=[pf.Measured("R", 300, std=1)]), seed=1).warnings


def test_a_plain_fit_warns_only_where_its_few_tests_matter():
    def plain(tests):
        return pf.run(
            CASES["few tests"].problem.replace(variables={"R": pf.fit(tests, "lognormal"), "Q": load}), "is", seed=1
        )

    load = CASES["few tests"].problem.variables["Q"]
    [warning] = plain(TESTS).warnings
    assert "only 12 tests" in warning and 0.6 < float(warning.split("roughly ")[1][:5]) / CASES["few tests"].exact < 1.6
    assert not plain(np.exp(3.44 + 0.09 * ndtri(np.arange(0.5, 20_000) / 20_000))).warnings


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [("measured", "subset", "evidence. Use 'adaptive'"), ("degrading", "form", "time"), ("impact", "line", "discrete")],
)
def test_a_method_says_what_it_cannot_take(name, method, words):
    with pytest.raises(pf.InputError, match=words):
        pf.run(CASES[name].problem, method)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"given": ["U = 1"]}, "inequality that held"),
        ({"given": ["V >= 1"]}, "not a variable"),
        ({"given": [pf.Survived(3)]}, "needs the problem's time"),
        ({"given": [pf.Survived(9)], "time": range(5)}, "before 4"),
        ({"time": [2, 1]}, "must rise"),
        ({"time": range(10**9)}, "2,001"),
    ],
)
def test_bad_input(more, words):
    with pytest.raises(pf.InputError, match=words):
        normals("3 - U", **more)


def test_a_file_and_its_tables_state_the_same_as_python():
    write("x.csv", "x;y\n0;0\n1,5;0\n3;1\n")
    write("read.csv", "measured,value,std\ns[1],0.5,0.1\n")
    stated = pf.load(
        write(
            "p.toml",
            'time = { from = 0, to = 2 }\ngiven = [{ file = "read.csv" }, { survived = 1 }, "n >= 1"]\n'
            'copulas = [{ family = "gumbel", variables = ["n", "k"], tau = 0.5 }]\n'
            'limit_state = "9 - n - k - q - sum(s)"\n'
            '[variables]\nn = { dist = "discrete", values = [0, 1], probabilities = [0.1, 0.9] }\n'
            'k = { dist = "scipy.poisson", mu = 0.5 }\nq = { dist = "gumbel", mean = 1, cov = 0.2, size = "t" }\n'
            's = { dist = "normal", mean = 0, std = 1, field = { points = "x.csv", length = 2 } }\n',
        )
    )
    assert stated.variables["s"].points.tolist() == [[0, 0], [1.5, 0], [3, 1]] and stated.variables["q"].size == 3
    assert stated.evidence.stated == ["s[1] measured as 0.5 with an error of 0.1", "survived until t = 1", "n >= 1"]
    assert stated.space.copulas[0].theta == 2 and stated.variables["k"].moments[0] == pytest.approx(0.5)
    write("v.csv", "name,dist,nominal,bias,cov,maximum of,present\nQ,gumbel,10,0.9,0.2,50,2%\n")
    table = pf.load(write("q.toml", 'variables = "v.csv"\nlimit_state = "30 - Q"\n'))
    assert table.variables["Q"].moments == pf.Gumbel(mean=9, cov=0.2, maximum_of=50, present=0.02).moments


def test_a_field_is_written_into_a_deck_at_its_own_nodes():
    problem = pf.load(EXAMPLES / "corroded-plate/problem.toml")
    points, pressure = problem.variables["loss"].points, np.array([0.1])
    assert points[[0, 1, 95]].tolist() == [[0, 0, 0], [100, 0, 0], [1000, 1000, 0]]
    assert problem.solver.elements("SHELL")[1].tolist() == [300, 100, 0]

    def peak(loss):
        return problem.solver.solve({"loss": loss[None], "p": pressure}).values[0, 0]

    assert peak(np.full(96, 4.0)) == pytest.approx(0.2874 * 0.1 * 100**2, rel=0.08)  # Timoshenko's square plate
    [deck] = problem.solver.templates.values()
    assert b"\n2, 1.390000000000e+01\n" in deck.fill({"loss": points[None, :, 0] / 1000, "p": pressure})
    with pytest.raises(pf.InputError, match="for 96 members of a set, and it has 25"):
        problem.replace(variables=problem.variables | {"loss": pf.Field(U, problem.solver.elements(), 500)}, given=None)
    write("bad.inp", Path(problem.solver.deck_path).read_text().replace("{{end}}\n", ""))
    with pytest.raises(pf.InputError, match="loop that is not whole"):
        pf.CalculiX("bad.inp", output={"mises": "all"})


def test_a_slip_in_a_table_of_readings_is_named_by_its_row():
    write("read.csv", "measured,value,std\na,0.5,0.1\na b,0.4,0.1\n")
    text = 'given = [{ file = "read.csv" }]\nlimit_state = "3 - a"\n'
    text += '[variables]\na = { dist = "normal", mean = 0, std = 1 }'
    with pytest.raises(pf.InputError, match=r"read\.csv, row 3: In the expression 'a b'"):
        pf.load(write("p.toml", text))


def test_the_annual_rate_just_after_a_survived_time_is_not_thinned_by_it():
    variables = {"k": pf.Normal(mean=1, std=1e-4), "Q": pf.Normal(mean=10, std=1, size="t")}
    times = np.arange(1, 17) / 4
    problem = pf.Problem(variables, lambda k: {"u": k}, checks="Q * u <= 13.3", time=times, given=[pf.Survived(2)])
    annual = pf.run(problem, seed=1).details["over_time"]["annual_pf"]
    assert annual[8:] == pytest.approx([1 - ndtr(3.3) ** 4] * 8, rel=0.1)
