import copy
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import pfail as pf
from pfail.variables.families import family_named

TWINS = [
    (pf.Normal(mean=3, std=2), stats.norm(3, 2)),
    (pf.LogNormal(log_mean=1, log_std=0.4), stats.lognorm(0.4, scale=math.e)),
    (pf.LogNormal(log_mean=0, log_std=0.4, shift=5), stats.lognorm(0.4, loc=5)),
    (pf.Gumbel(location=10, scale=2), stats.gumbel_r(10, 2)),
    (pf.GumbelMin(location=10, scale=2), stats.gumbel_l(10, 2)),
    (pf.Weibull(shape=2.5, scale=3), stats.weibull_min(2.5, scale=3)),
    (pf.Frechet(shape=5, scale=3), stats.invweibull(5, scale=3)),
    (pf.Gamma(shape=4, scale=0.5), stats.gamma(4, scale=0.5)),
    (pf.Exponential(rate=4), stats.expon(scale=0.25)),
    (pf.Beta(shape_lower=2, shape_upper=5, lower=0, upper=3), stats.beta(2, 5, 0, 3)),
    (pf.Uniform(lower=0, upper=4), stats.uniform(0, 4)),
    (pf.Triangular(lower=0, mode=1, upper=4), stats.triang(0.25, 0, 4)),
    (pf.Normal(mean=1, std=2, lower=-3), stats.truncnorm(-2, np.inf, 1, 2)),
    (pf.Normal(mean=0, std=1, lower=6, upper=7), stats.truncnorm(6, 7)),
    (pf.SciPy(stats.t(5)), stats.t(5)),
]


@pytest.mark.parametrize(("ours", "theirs"), TWINS, ids=[repr(ours) for ours, _ in TWINS])
def test_moments_and_both_far_tails_agree_with_scipy(ours, theirs):
    assert ours.moments == pytest.approx((theirs.mean(), theirs.std()), rel=1e-5, abs=1e-12)
    for u in (0.5, 3.0, 8.0):
        assert ours.from_standard(np.array(-u)) == pytest.approx(theirs.ppf(ndtr(-u)), rel=1e-7)
        # SciPy's own upper quantile loses digits for a few families, so there its tail probability judges ours.
        high = float(ours.from_standard(np.array(u)))
        assert high == pytest.approx(theirs.isf(ndtr(-u)), rel=1e-7) or theirs.sf(high) == pytest.approx(ndtr(-u), 1e-6)
    u = np.linspace(-4, 4, 9)
    assert ours.to_standard(ours.from_standard(u)) == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("law", [pf.Normal, pf.LogNormal, pf.Gumbel, pf.GumbelMin, pf.Weibull, pf.Frechet, pf.Gamma])
def test_the_map_inverts_to_8_standard_deviations(law):
    variable, u = law(mean=20, cov=0.2), np.array([-8.0, 8.0])
    assert variable.to_standard(variable.from_standard(u)) == pytest.approx(u, abs=1e-8)


FAMILIES = "normal lognormal gumbel gumbel-min weibull frechet gamma uniform triangular exponential"


@pytest.mark.parametrize("name", FAMILIES.split())
def test_each_way_to_state_a_variable_means_what_it_says(name):
    family = family_named(name)
    assert family(mean=20, cov=0.15).moments == pytest.approx((20, 3), rel=1e-5)
    assert family(mean=20, std=3).moments == pytest.approx((20, 3), rel=1e-5)
    spread = {} if name == "exponential" else {"cov": 0.15}
    stated = family(characteristic=355, fractile=0.05, **spread)
    assert stated.from_standard(stats.norm.ppf([0.05]))[0] == pytest.approx(355)
    assert stated.moments[1] / stated.moments[0] == pytest.approx(spread.get("cov", 1), rel=1e-5)


def test_a_beta_variable_by_moments_and_by_a_characteristic_value():
    assert pf.Beta(mean=3, std=0.5, lower=1, upper=6).moments == pytest.approx((3, 0.5))
    stated = pf.Beta(characteristic=2, fractile=0.05, cov=0.2, lower=1, upper=6)
    assert stated.from_standard(stats.norm.ppf([0.05]))[0] == pytest.approx(2)


def test_the_mean_includes_the_shift():
    law = pf.Weibull(mean=20, std=3, shift=12)
    assert law.moments == pytest.approx((20, 3)) and law.from_standard(np.array(-30.0)) == pytest.approx(12)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pf.Gumbel(alpha=1, beta=2), "location and scale"),
        (lambda: pf.Normal(mean=1, std=1, cov=0.1), "not defined by"),
        (lambda: pf.Normal(mean=0, cov=0.1), "give std"),
        (lambda: pf.Normal(mean=1, std=-1), "negative"),
        (lambda: pf.Normal(meen=1, std=1), "Did you mean 'mean'"),
        (lambda: pf.Normal(1, 2), "Name the parameters"),
        (lambda: pf.LogNormal(mean=-1, cov=0.1), "above zero"),
        (lambda: pf.Uniform(lower=2, upper=1), "below upper"),
        (lambda: pf.Normal(mean=math.nan, std=1), "finite"),
        (lambda: pf.Normal(mean=0, std=1, lower=2, upper=1), "no probability"),
        (lambda: pf.SciPy(stats.poisson(3)), "continuous"),
    ],
)
def test_a_wrong_variable_is_refused_with_the_fix(make, words):
    with pytest.raises(pf.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("name", "family"),
    [("Gaussian", pf.Normal), ("LN", pf.LogNormal), ("Log-Normal", pf.LogNormal), ("EV1", pf.Gumbel),
     ("Type I largest", pf.Gumbel), ("TYPE I SMALLEST VALUES", pf.GumbelMin), ("Fréchet", pf.Frechet)],
)  # fmt: skip
def test_names_as_papers_write_them(name, family):
    assert family_named(name) is family


@pytest.mark.parametrize("name", ["normal", "lognormal", "gumbel", "gumbel-min", "weibull", "frechet", "gamma"])
def test_a_fit_recovers_the_distribution_in_any_unit(name):
    truth = family_named(name)(mean=3e8, cov=0.1)
    data = truth.from_standard(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    assert pf.fit(data, name).moments == pytest.approx(truth.moments, rel=0.01)


STRENGTHS = [301, 284, 322, 296, 315, 277, 308, 291]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pf.fit(STRENGTHS, "lognormal", shift=200), "cannot also have 'shift'"),
        (lambda: pf.Renewed(pf.fit(STRENGTHS, "normal", predictive=True), 1), "cannot be renewed"),
        (lambda: pf.fit(STRENGTHS, "normal", predictive=True, size=2).replace(shift=5), "cannot be truncated"),
        (lambda: pf.fit(STRENGTHS, "normal", predictive=True, size="t", lower=250), "cannot be truncated"),
    ],
)
def test_a_fit_refuses_what_it_would_get_wrong(make, words):
    with pytest.raises(pf.InputError, match=words):
        make()


def test_a_copy_of_a_predictive_fit_keeps_its_size_in_time():
    fitted = pf.fit(STRENGTHS, "gumbel", predictive=True, size="t")
    for twin in (copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        assert twin.is_sized_by_time and repr(twin) == repr(fitted)


def test_a_table_that_starts_at_0_draws_nothing_under_it():
    table = pf.Tabulated(values=[0, 1, 2], exceedance=[0.3, 0.03, 0.003])
    assert table.from_standard(np.array([-6.0, 0.0])) == pytest.approx([0, 0], abs=1e-9)
    assert table.moments[0] == pytest.approx(0.3 / np.log(10), rel=1e-3)


def test_a_shifted_scipy_variable_keeps_its_endless_variance():
    assert pf.SciPy(stats.t(2), shift=1).moments[1] == np.inf


def test_a_rank_correlation_allows_for_ties():
    variables = {"n": pf.Discrete(values=[0, 1], probabilities=[0.9, 0.1]), "x": pf.Gumbel(mean=1, cov=0.2)}
    space = pf.Problem(variables, "n + x", 3, rank_correlation=[("n", "x", 0.4)]).space
    drawn = space.everything(np.random.default_rng(0).standard_normal((100_000, 2)))
    assert stats.spearmanr(drawn["n"], drawn["x"])[0] == pytest.approx(0.4, abs=0.015)
