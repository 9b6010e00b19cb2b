"""Tables, constant arrays, files as a variable, renewed loads, fits with knowledge, and rotated copulas."""

import math
import sys

import numpy as np
import pytest
from helpers import U, assert_near, write
from scipy import stats
from scipy.special import ndtr, ndtri

import pfail as pf
from pfail.common.expression import Expression
from pfail.questions.fragility.intensity import Hazard

LEVELS = {"values": [2, 3, 4], "exceedance": [0.1, 0.01, 0.0001]}


def exceedance(distribution, x):
    return ndtr(-distribution.to_standard(np.array(x, dtype=float)))


def test_a_table_is_straight_in_the_logarithm_of_its_tail_and_goes_on_past_it():
    table, u = pf.Tabulated(**LEVELS), np.linspace(-5, 8, 27)
    assert exceedance(table, [1, 2, 2.5, 3.5, 5]) == pytest.approx([1, 0.1, 0.1**1.5, 1e-3, 1e-6])
    assert table.to_standard(table.from_standard(u)) == pytest.approx(u, abs=1e-6)
    ended = pf.Tabulated(values=[0, 1, 3], exceedance=[1, 0.5, 0])
    assert exceedance(ended, [2, 3]) == pytest.approx([0.25, 0]) and ended.from_standard(u).max() <= 3
    for limit, exact in ((2.5, 0.1**1.5), (4.5, 1e-5)):
        result = pf.run(pf.Problem({"h": table}, "h", limit), "form")
        assert result.pf == pytest.approx(exact, rel=1e-2)
        assert any("last row" in warning for warning in result.warnings) == (limit > 4)


@pytest.mark.parametrize(
    "text",
    [
        "level,p\n2,0.1\n3,0.01\n4,0.0001",
        "Gauge 7\n\nAEP (%);Level (m)\r\n0,01;4\r\n1;3\r\n10;2\r\n",
        "return period,level\n10,2\n100,3\n10000,4",
    ],
)
def test_a_table_is_read_as_people_save_it(text):
    write("levels.csv", text)
    write("p.toml", 'limit_state = "5 - h"\n[variables]\nh = { dist = "tabulated", file = "levels.csv" }')
    assert exceedance(pf.load("p.toml").variables["h"], [2, 3, 4]) == pytest.approx(LEVELS["exceedance"])


@pytest.mark.parametrize("row", ["4,0.02", "3,0.001", "4,much", "4,-1"])
def test_a_table_that_does_not_fall_is_refused_by_its_row(row):
    write("levels.csv", f"level,p\n1,0.5\n2,0.1\n3,0.01\n{row}")
    write("p.toml", 'limit_state = "5 - h"\n[variables]\nh = { dist = "tabulated", file = "levels.csv" }')
    with pytest.raises(pf.InputError, match="levels.csv.*row 5"):
        pf.load("p.toml")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("sum(x[1:])", [5, 11]),
        ("max(x[:-1]) + sum(x[::2])", [6, 15]),
        ("2 * x[k + 1]^2", [8, 72]),
        ("interp(k + 0.5, [0, 1, 2], x)", [1.5, 5.5]),
        ("sum(interp(x, [2, 4], [0, 10]))", [5, 30]),
        ("[10, 20][k]", [10, 20]),
    ],
)
def test_slices_indices_and_interp(text, values):
    assert Expression(text)({"x": np.array([[1.0, 2, 3], [4, 5, 6]]), "k": np.array([0.0, 1])}).tolist() == values


@pytest.mark.parametrize("text", ["x[k + 2]", "x[k / 2]", "sum(x[2:9])", "interp(k, [2, 1], [0, 1])", "x[k)", "x[::0]"])
def test_what_lies_outside_an_array_is_refused(text):
    with pytest.raises(pf.InputError):
        Expression(text)({"x": np.ones((2, 3)), "k": np.array([0.0, 1])})


@pytest.mark.parametrize("method", ["adaptive", "form", "line"])
def test_miners_sum_is_one_line(method):
    write("spectrum.csv", "range,cycles\n120,1e4\n80,1e5\n40,1e6")
    write(
        "p.toml",
        """
        response = "sum(n * (k * ranges)^3) / C"
        capacity = 1
        [variables]
        ranges = { file = "spectrum.csv", column = "range" }
        n = [1e4, 1e5, 1e6]
        k = { dist = "lognormal", log_mean = 0, log_std = 0.1 }
        C = { dist = "lognormal", log_mean = 27, log_std = 0.4 }
        """,
    )
    result = pf.run(pf.load("p.toml"), method, seed=1, store="runs", tracking=False)
    assert result.pf == pytest.approx(ndtr((math.log(1.3248e11) - 27) / 0.5), rel=0.05)
    assert "[120, 80, 40]" in pf.report(result).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("check", "exact"),
    [
        ("s[k] <= 6", ndtr([-6, -3, -2]).mean()),
        ("max(s[:2]) <= 5 + r", ndtr(-(5**0.5))),
        ("interp(s, xs, 2 * xs) <= 16 + 2 * r", ndtr(-8 / 10**0.5)),
        ("s * [3, 1, 0.5] <= 8 + r", ndtr(-8 / 10**0.5)),
    ],
)
def test_a_check_can_pick_from_an_output(check, exact):
    variables = {"a": U, "r": U, "k": pf.Discrete([0, 1, 2]), "xs": [0, 50]}
    problem = pf.Problem(variables, lambda a: {"s": a * np.arange(1, 4)}, checks={"c": check})
    assert_near(pf.run(problem, seed=1, cov=0.1), exact)


def test_a_file_goes_with_its_call_and_is_part_of_the_model():
    for name, load in (("a 1.txt", 1), ("b.txt", 2), ("é.txt", 9)):
        write(f"records/{name}", str(load))
    write("solve.py", "import sys; print(float(open(sys.argv[1]).read()) * float(sys.argv[2]))")

    def run():
        variables = {"record": pf.Discrete(files="records/*.txt"), "factors": [1, 1, 0.5]}
        solver = pf.Command(
            [sys.executable, "solve.py", "{{record}}", "{{factors[record]}}"], output={"pattern": "(.+)"}
        )
        return pf.run(pf.Problem(variables, solver, 4), pf.MonteCarlo(n=3000), seed=1, store="runs", tracking=False)

    first, again = run(), run()
    assert first.pf == pytest.approx(1 / 3, abs=0.03) and (first.solver_runs, again.solver_runs) == (3, 0)
    write("records/b.txt", "5")
    assert run().pf == pytest.approx(2 / 3, abs=0.03)
    write("records/$(c).txt", "5")
    with pytest.raises(pf.InputError, match="could misread"):
        run()


def test_a_renewed_load_has_the_maximum_of_a_poisson_process():
    variables = {"q": pf.Renewed(U, rate=0.3), "r": pf.Normal(mean=3.5, std=1e-3)}
    problem = pf.Problem(variables, checks={"c": "q <= r"}, time=range(1, 21))
    q = problem.space.everything(np.random.default_rng(0).standard_normal((100_000, problem.space.dim)))["q"]
    for years, level in ((slice(0, 20), 1.5), (slice(7, 9), 0.0), (slice(19, 20), 1.0)):
        exact = ndtr(level) * math.exp(-0.3 * (years.stop - years.start) * ndtr(-level))
        assert (q[:, years].max(axis=1) <= level).mean() == pytest.approx(exact, abs=0.005)
    assert_near(pf.run(problem, seed=1, cov=0.1), 1 - ndtr(3.5) * math.exp(-6 * ndtr(-3.5)))


@pytest.mark.parametrize(("count", "factor"), [(1, 2.31), (3, 1.89), (10, 1.72)])
def test_a_known_cov_gives_the_factors_of_en_1990_table_d1(count, factor):
    fitted = pf.fit(np.linspace(100, 100 + count - 1, count), "normal", cov=0.1)
    mean = 100 + (count - 1) / 2
    assert (mean - fitted.from_standard(ndtri(np.array(0.05)))) / (0.1 * mean) == pytest.approx(factor, abs=0.02)


def test_a_prior_counts_as_the_tests_that_it_stands_for():
    earlier, later = np.array([31.0, 35, 38, 40, 33]), np.array([41.0, 44])
    prior = {"mean": earlier.mean(), "cov": earlier.std(ddof=1) / earlier.mean(), "tests": 5, "dof": 4}
    together = np.r_[earlier, later]
    exact = stats.t(6, together.mean(), together.std(ddof=1) * (8 / 7) ** 0.5).ppf([0.001, 0.05])
    assert pf.fit(later, "normal", prior=prior).from_standard(ndtri([0.001, 0.05])) == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(("rotation", "check"), [(180, "min(a, b)"), (90, "min(a, -b)"), (270, "min(-a, b)")])
def test_a_rotated_copula_has_its_tail_in_another_corner(rotation, check):
    copula = pf.Copula("clayton", ["a", "b"], theta=2, rotation=rotation)
    problem = pf.Problem({"a": U, "b": U}, check, 2, copulas=[copula])
    assert_near(pf.run(problem, pf.MonteCarlo(n=200_000), seed=1), (2 * ndtr(-2) ** -2 - 1) ** -0.5)
    other_way = problem.replace(copulas=[pf.Copula("clayton", ["b", "a"], theta=2, rotation=360 - rotation)])
    assert_near(pf.run(other_way, pf.MonteCarlo(n=200_000), seed=1), (2 * ndtr(-2) ** -2 - 1) ** -0.5)


def test_exact_readings_of_a_field_give_the_conditional_pf():
    points = np.linspace(0, 4, 9)
    given = [pf.Measured("w[0]", 1.5, std=0), pf.Measured("w[4]", 1.0, std=0), pf.Measured("w[8]", 0.0, std=0)]
    problem = pf.Problem({"w": pf.Field(U, points, 3.0)}, lambda w: w[2], 2.7, given=given)
    covariance, read = np.exp(-np.abs(points[:, None] - points) / 3), [0, 4, 8]
    gain = np.linalg.solve(covariance[np.ix_(read, read)], covariance[2, read])
    exact = ndtr((gain @ [1.5, 1, 0] - 2.7) / (1 - gain @ covariance[2, read]) ** 0.5)
    assert_near(pf.run(problem, seed=1, cov=0.1), exact)


@pytest.mark.parametrize("times", [[0, 20], [10, 11, 20], [20]])
def test_a_renewed_load_does_not_hang_on_the_grid(times):
    problem = pf.Problem({"q": pf.Renewed(U, rate=0.3)}, checks={"c": "q <= 2"}, time=times)
    assert_near(pf.run(problem, pf.MonteCarlo(n=50_000), seed=1), 1 - ndtr(2) * math.exp(-6 * ndtr(-2)))


def test_records_are_numbered_as_people_count():
    for number in (1, 2, 10):
        write(f"RSN{number}.txt", str(number))
    assert "RSN1.txt, RSN2.txt, RSN10.txt" in repr(pf.Discrete(files="RSN*.txt"))


def test_a_hazard_may_be_a_probability_in_fifty_years():
    table = write("hazard.csv", "Sa,Probability of exceedance in 50 years\n0.1,1\n0.3,0.1\n0.6,0.02")
    assert 1 / Hazard.of(table).rates == pytest.approx([475, 2475], rel=1e-3)
    with pytest.raises(pf.InputError, match="any span"):
        Hazard.of(write("hazard.csv", "iml,poe\n0.3,0.1\n0.6,0.02"))
