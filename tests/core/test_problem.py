import functools
import math
import types

import numpy as np
import pytest
from helpers import SAMPLERS, U, assert_near
from scipy import integrate, stats
from scipy.special import ndtr

import pfail as pf
from pfail.identity.objects import fingerprint


def sample(problem, n=400_000):
    return problem.space.everything(np.random.default_rng(0).standard_normal((n, problem.space.dim)))


def test_parameter_names_choose_the_variables():
    problem = pf.Problem(
        {"a": U, "b": U, "c": U, "k": 2}, response=lambda **x: x["a"], capacity=lambda c, k, other=1: c
    )
    assert (problem.response_inputs, problem.capacity_inputs, problem.space.links) == (["a", "b"], ["c", "k"], [])


def test_a_function_gets_floats_and_a_vectorised_one_arrays():
    seen = set()

    def one(a, P):
        seen.add((type(a), P.shape))
        return a

    @pf.vectorized
    def many(a, P):
        seen.add((a.shape, P.shape))
        return a

    for response in (one, many):
        pf.run(pf.Problem({"a": U, "P": pf.Normal(mean=0, std=1, size=3)}, response, 1), pf.MonteCarlo(n=7), seed=0)
    assert seen == {(float, (3,)), ((7,), (7, 3))}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"response": lambda Ee: 1, "capacity": 1}, "Did you mean 'E'"),
        ({"response": "E"}, "a capacity"),
        ({"response": "E", "capacity": 1, "margin": lambda S, R: R - S}, "capacity first"),
        ({"response": "E", "capacity": 1, "limit_state": "E"}, "not both"),
        ({"limit_state": "3"}, "random variable"),
        ({"limit_state": "E", "correlation": [("E", "F", 1.2)]}, "below 1"),
        ({"limit_state": "E", "correlation": [("E", "F", 0.9), ("E", "G", 0.9), ("F", "G", -0.9)]}, "E, F, G"),
        ({"limit_state": "E", "correlation": [("E", "W", -0.9)]}, "E and W cannot be"),
        ({"limit_state": {"a": "E", "b": "F"}, "system": [["a", "c"]]}, "mode 'c'"),
    ],
)
def test_a_wrong_problem_is_refused(arguments, words):
    with pytest.raises(pf.InputError, match=words):
        pf.Problem({"E": U, "F": U, "G": U, "W": pf.LogNormal(mean=1, cov=2)}, **arguments)


def test_pearson_and_rank_correlations_are_those_of_the_physical_variables():
    variables = {
        "a": pf.Gumbel(mean=1, std=1),
        "b": pf.Uniform(lower=0, upper=1),
        "c": pf.Weibull(mean=1, cov=0.8, size=2),
    }
    x = sample(
        pf.Problem(variables, "a + c[0]", "b", correlation=[("a", "b", 0.6)], rank_correlation=[("c[0]", "c[1]", -0.5)])
    )
    assert np.corrcoef(x["a"], x["b"])[0, 1] == pytest.approx(0.6, abs=0.004)
    assert stats.spearmanr(x["c"]).statistic == pytest.approx(-0.5, abs=0.004)


LINKED = {
    "shared": (pf.Problem({"a": U, "b": U, "c": U}, "a + b", "3.5 + 0.5 * a + c"), ndtr(-3.5 / 1.5)),
    "correlated": (pf.Problem({"r": U, "s": U}, "s", "4 + r", correlation=[("r", "s", -0.5)]), ndtr(-4 / 3**0.5)),
    "conditional": (pf.Problem({"s": U, "r": pf.Normal(mean="2.5 + 0.4 * s", std=0.8)}, "s", "r"), ndtr(-2.5)),
}


@pytest.mark.parametrize("link", LINKED)
@pytest.mark.parametrize("method", [*SAMPLERS, "form"])
def test_a_capacity_that_depends_on_the_response(link, method):
    problem, exact = LINKED[link]
    if method in ("smc", "impsmc"):
        with pytest.raises(pf.InputError, match="'adaptive'"):
            pf.run(problem, method)
    else:
        assert_near(pf.run(problem, method, seed=1), exact)


def test_a_conditional_variable_with_a_parent_that_the_model_never_sees():
    wave = {"H": pf.Weibull(shape=1.5, scale=3), "T": pf.LogNormal(log_mean="1 + 0.3 * sqrt(H)", log_std=0.1)}
    density = stats.weibull_min(1.5, scale=3).pdf
    exact = integrate.quad(lambda h: density(h) * ndtr((1 + 0.3 * math.sqrt(h) - math.log(8)) / 0.1), 0, 60)[0]
    assert_near(pf.run(pf.Problem(wave, "T", 8), seed=1), exact)


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_general_margin(method):
    problem = pf.Problem({"s": U, "r": pf.Normal(mean=0, std=0.5)}, "s", "r", margin=lambda r, s: 2.4 - abs(s - r))
    assert_near(pf.run(problem, method, cov=0.08, seed=1), 2 * ndtr(-2.4 / 1.25**0.5))


def two_responses(a, b, c):
    return {"sag": 1e-3 * a, "stress": 1e8 * b, "twist": c}


P1, P2, P3 = ndtr(-1.5), ndtr(-1.0), ndtr(-2.5)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(
    ("system", "exact"),
    [("series", 1 - (1 - P1) * (1 - P2) * (1 - P3)), ([["sag", "stress"], ["twist"]], 1 - (1 - P1 * P2) * (1 - P3))],
    ids=["series", "cut-sets"],
)
def test_systems_in_mixed_units(method, system, exact):
    capacities = {"twist": 2.5, "sag": 1.5e-3, "stress": 1e8}
    result = pf.run(pf.Problem(dict.fromkeys("abc", U), two_responses, capacities, system=system), method, seed=1)
    assert_near(result, exact)
    assert result.details["modes"]["twist"]["share"] == pytest.approx(P3 / exact, abs=0.1)


def test_a_parallel_system():
    problem = pf.Problem({"a": U, "b": U}, limit_state=["2 - a", "2 - b"], system="parallel")
    assert_near(pf.run(problem, seed=1), ndtr(-2) ** 2)
    with pytest.raises(pf.InputError, match="'adaptive'"):
        pf.run(problem, "form")


def test_an_undefined_capacity_is_refused_where_it_matters_and_harmless_where_not():
    def root_of(std):
        return pf.Problem({"s": U, "f": pf.Normal(mean=9, std=std)}, "s", lambda f: math.sqrt(f))

    with pytest.raises(pf.InputError, match="capacity is undefined at f="):
        pf.run(root_of(6))
    assert not pf.run(root_of(1.2), seed=1).warnings


def test_ten_thousand_variables():
    variables = {f"x{i}": U for i in range(10_000)}
    problem = pf.Problem(variables, limit_state=f"100 - ({' + '.join(variables)})")
    assert_near(pf.run(problem, pf.MonteCarlo(n=500), seed=1), ndtr(-1))
    with pytest.raises(pf.InputError, match="at most 1,000"):
        pf.run(problem)


def define(source, **names):
    exec(source, names)
    return names["f"]


def closure(value):
    return lambda x: x * value


def module_with(k):
    module = types.ModuleType("settings")
    module.k = k
    return module


class Model:
    def __init__(self, k):
        self.k = k

    def __call__(self, x):
        return self.k * x


@pytest.mark.parametrize(
    "make",
    [
        closure,
        Model,
        lambda k: Model(k).__call__,
        lambda k: closure({"deep": [np.full(5000, 1.0) * (np.arange(5000) == 2500) * k]}),
        lambda k: functools.partial(closure(1), k),
        lambda k: define(f"def f(x): return {k} * x"),
        lambda k: define("def f(x): return K * x", K=k),
        lambda k: define(f"def f(x, k={k}): return k * x"),
        lambda k: define(f"def helper(x): return [{k} * y for y in x]\ndef f(x): return helper(x)"),
        lambda k: define("def f(x): return law.cdf(x)", law=stats.norm(k)),
        lambda k: closure(stats.multivariate_normal([0, 0], k)),
        lambda k: closure(type("Table", (), {"__getitem__": define(f"def f(self, i): return {k}")})()),
        lambda k: define("def f(x): return x * getattr(settings, 'k')", settings=module_with(k)),
    ],
)
def test_a_fingerprint_sees_every_change_and_nothing_else(make):
    before = fingerprint(make(2))
    stats.norm.rvs()
    assert before == fingerprint(make(2)) != fingerprint(make(3))


def test_what_cannot_be_looked_into_never_matches():
    model = closure(x for x in range(3))
    assert fingerprint(model) != fingerprint(model)
    problem = pf.Problem({"x": U}, lambda x: model and x, 2)
    assert "never be reused" in pf.run(problem, "form", store="runs", tracking=False).warnings[0]


def test_a_log_file_is_no_part_of_a_model_but_a_named_environment_variable_is(monkeypatch):
    with open("log.txt", "a") as log:
        model = define("import os\ndef f(x): return log.write(os.environ['FACTOR'])", log=log)
        before = fingerprint(model)
        log.write("more")
        assert fingerprint(model) == before
        monkeypatch.setenv("FACTOR", "2")
        assert fingerprint(model) != before


def test_a_function_that_writes_to_its_arrays_harms_no_other_mode():
    @pf.vectorized
    def scaled(x):
        x += 100
        return x - 100

    assert_near(pf.run(pf.Problem({"x": U}, {"a": scaled, "b": "x"}, {"a": 2, "b": 3}), "mc", seed=1), ndtr(-2))


def test_a_limit_state_that_says_true_for_failure_gets_a_warning():
    assert "False" in pf.run(pf.Problem({"x": U}, limit_state=lambda x: x > 2), "mc", seed=1).warnings[0]
