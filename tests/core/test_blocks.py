"""Maxima, absent loads, discrete variables, predictive fits, fields and copulas, as maps from standard space."""

import numpy as np
import pytest
from helpers import U
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import pfail as pf
from pfail.variables import expansion

SCORES = np.array([-7, -3, -0.5, 0, 1, 3.5, 7])
TESTS = np.array([31.2, 28.4, 35.1, 30.3, 33.8, 27.6, 32.5, 29.1, 36.0, 30.9, 34.2, 26.8])


@pytest.mark.parametrize("draws", [0.5, 50, 1e6])
def test_the_maximum_of_gumbels_is_a_gumbel_further_on(draws):
    law = pf.Gumbel(location=1, scale=0.2, maximum_of=draws, fractile=0.98)
    moved = pf.Gumbel(location=1 + 0.2 * np.log(draws), scale=0.2)
    assert law.from_standard(SCORES) == pytest.approx(moved.from_standard(SCORES), rel=1e-9)
    assert law.to_standard(law.from_standard(SCORES)) == pytest.approx(SCORES, abs=1e-7)
    assert law.characteristic[0] == pytest.approx(stats.gumbel_r(1, 0.2).ppf(0.98))


def test_an_absent_load_is_zero_and_keeps_both_its_tails():
    x = pf.Normal(mean=1, std=1, present=0.02).from_standard(np.array([-5, -2.5, 0, 2, 2.5, 7]))
    assert x[1:4].tolist() == [0, 0, 0]
    assert 0.02 * ndtr([x[0] - 1, 1 - x[4], 1 - x[5]]) == pytest.approx(ndtr([-5, -2.5, -7]), rel=1e-9)
    largest = pf.Exponential(rate=1, present=0.02, maximum_of=50).from_standard(np.array(2.0))
    assert (1 - 0.02 * np.exp(-largest)) ** 50 == pytest.approx(ndtr(2))


def test_discrete_variables_and_a_bias():
    law = pf.Discrete([5, 1, 2], [1e-9, 0.2, 0.8 - 1e-9])
    assert law.from_standard(np.array([-0.85, -0.84, 5.99, 6.0])).tolist() == [1, 2, 2, 5]
    count = pf.Problem({"n": stats.poisson(2)}, limit_state="20 - n").variables["n"]
    assert count.moments == pytest.approx((2, 2**0.5)) and count.from_standard(np.array(7.0)) == stats.poisson(2).isf(
        ndtr(-7)
    )
    assert pf.LogNormal(nominal=355, bias=1.1, cov=0.07).moments == pytest.approx((390.5, 0.07 * 390.5))


def test_a_predictive_lognormal_is_students():
    logs = np.log(TESTS)
    student = stats.t(11, logs.mean(), logs.std(ddof=1) * (13 / 12) ** 0.5)
    found = np.log(pf.fit(TESTS, "lognormal", predictive=True).from_standard(SCORES))
    assert np.minimum(student.cdf(found), student.sf(found)) == pytest.approx(ndtr(-np.abs(SCORES)), rel=1e-3)


@pytest.mark.parametrize(
    "true",
    [pf.Gumbel(mean=9, std=2), pf.GumbelMin(mean=9, std=2), pf.Weibull(shape=3, scale=5), pf.Exponential(rate=2)],
)
def test_a_predictive_fractile_is_passed_as_often_as_it_says(true):
    rng, chances = np.random.default_rng(0), []
    for _ in range(40):
        law = pf.fit(true.from_standard(rng.standard_normal(5)), true.family, predictive=True, size=1)
        drawn = law.from_standard(rng.standard_normal((4000, law.width)))
        chances.append(ndtr(true.to_standard(np.quantile(drawn, [0.1, 0.9]))))
    assert np.abs(np.mean(chances, axis=0) - [0.1, 0.9]).max() < 3 * np.std(chances, axis=0).max() / 40**0.5 < 0.07


@pytest.mark.parametrize("family", ["normal", "frechet", "gamma"])
def test_the_draws_of_a_predictive_fit_share_its_parameters(family):
    each, largest = (pf.fit(TESTS[:6], family, True, **how) for how in ({"size": 20}, {"maximum_of": 20}))
    drawn = each.from_standard(np.random.default_rng(0).standard_normal((10_000, each.width))).max(axis=1)
    assert [np.mean(drawn < x) for x in largest.from_standard(np.array([-1.0, 1]))] == pytest.approx(
        ndtr([-1, 1]), abs=0.015
    )


def covariance_of(field):
    rows = field.from_standard(np.eye(field.width))
    return rows.T @ rows


@pytest.mark.parametrize(("kernel", "length"), [("exponential", 0.2), ("gaussian", 0.6), ("matern52", 0.15)])
@pytest.mark.parametrize(("dense", "within"), [(2000, 1e-5), (100, 0.004)])
def test_a_field_has_its_correlations(monkeypatch, kernel, length, dense, within):
    monkeypatch.setattr(expansion, "SETTINGS", expansion.ExpansionSettings(dense=dense))
    points = np.random.default_rng(dense).random((400, 2))
    field = pf.Field(U, points, [length, 2 * length], kernel)
    scaled = points / [length, 2 * length]
    assert np.abs(covariance_of(field) - expansion.KERNELS[kernel](cdist(scaled, scaled))).max() < within
    reduced, a = field.reduced([7, 300]), np.random.default_rng(0).standard_normal((500, 32))
    drawn = reduced.from_standard(a := a[:, : reduced.width])
    assert reduced.terms_of(drawn) == pytest.approx(a, abs=1e-5)
    assert drawn[:, [7, 300]] == pytest.approx(reduced.at(a, [7, 300]), abs=2e-3)
    assert drawn.var() == pytest.approx(1, abs=0.12)


def test_the_mean_of_a_rough_field_on_many_points_has_its_variance():
    points = np.mgrid[:50, :50].reshape(2, -1).T / 5
    found = expansion.expand(points, "exponential", lambda shares: 5, 5)
    parts = np.r_[found.leading.mean(axis=0), found.rest_at(list(range(len(points)))).mean(axis=0)]
    assert parts @ parts == pytest.approx(np.exp(-cdist(points, points)).mean(), rel=0.004)


COPULAS = {
    "clayton": (2, lambda a, b: (a**-2 + b**-2 - 1) ** -0.5),
    "gumbel": (2, lambda a, b: np.exp(-np.hypot(np.log(a), np.log(b)))),
    "frank": (-6, lambda a, b: np.log1p(np.expm1(6 * a) * np.expm1(6 * b) / np.expm1(6)) / 6),
}


@pytest.mark.parametrize("family", COPULAS)
@pytest.mark.parametrize("u", [(0.3, -1), (-6, -5), (-7, 1), (4, 2)])
def test_a_copula_inverts_its_conditional_distribution(family, u):
    theta, joint = COPULAS[family]
    a, b = ndtr(pf.Copula(family, ["a", "b"], theta=theta).scores(np.array([u], dtype=float))[0])
    step = 1e-3 * min(a, 1 - a)
    assert (joint(a + step, b) - joint(a - step, b)) / (2 * step) == pytest.approx(ndtr(u[1]), rel=1e-4)


@pytest.mark.parametrize("family", ["clayton", "gumbel", "frank", "student"])
def test_three_variables_in_a_copula_have_its_tau_and_its_tails(family):
    copula = pf.Copula(family, ["a", "b", "c"], tau=0.6, dof=3 if family == "student" else None)
    z = copula.scores(np.random.default_rng(0).standard_normal((6000, 3)))
    assert [stats.kendalltau(z[:, k], z[:, k - 1])[0] for k in range(3)] == pytest.approx([0.6] * 3, abs=0.02)
    far = copula.scores(np.array([[9.0, 9, 9], [-9, -9, -9], [9, 0, 0]]))
    assert np.isfinite(far).all() and (far[0] >= 9).all() and (far[1] <= -9).all()
    assert (far[2, 1] > 8) == (family in ("gumbel", "student"))


def test_the_order_of_the_variables_does_not_matter():
    def first_order(names):
        variables = {name: pf.Exponential(rate={"X1": 1, "X2": 3}[name]) for name in names}
        return pf.run(
            pf.Problem(variables, limit_state="8*X1 + 2*X2 - 1", copulas=[pf.Copula("frank", names, theta=10)]), "form"
        ).pf

    assert [first_order(["X1", "X2"]), first_order(["X2", "X1"])] == pytest.approx([0.107] * 2, abs=5e-4)


def joined(*copulas, **more):
    return pf.Problem({"a": U, "b": U, "c": U}, limit_state="3 - a - b", copulas=list(copulas), **more)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pf.Gumbel(mean=1, std=1, present=2), "probability above 0"),
        (lambda: pf.Gumbel(mean=1, std=1, maximum_of=0), "maximum_of must"),
        (lambda: pf.Normal(mean=1, std=0, present=0.5), "discrete"),
        (lambda: pf.Normal(nominal=1, cov=0.1), "nominal with bias"),
        (lambda: pf.Discrete([1, 2], [0.5, 0.6]), "add to 1.1"),
        (lambda: pf.fit([1, 2], "normal", predictive=True), "at least 3"),
        (lambda: pf.fit([1, 2, 4], "normal", predictive=True, present=0.1, maximum_of=9), "number of times"),
        (lambda: pf.Field(U, np.zeros(200_001), 1), "limit is 200,000"),
        (lambda: pf.Field(U, [0, 1], 1, "gausian"), "Did you mean"),
        (lambda: pf.Problem({"s": pf.Field(U, length=1)}, limit_state="3 - max(s)"), "problem has none"),
        (lambda: pf.Copula("student", ["a", "b"], tau=0.5), "dof"),
        (lambda: pf.Copula("clayton", ["a", "b"], tau=-0.5), "above 0"),
        (lambda: joined(pf.Copula("frank", ["a", "d"], tau=0.5)), "copula names 'd'"),
        (lambda: joined(pf.Copula("frank", ["a", "b", "c"], tau=-0.5)), "oppose"),
        (lambda: joined(pf.Copula("frank", ["a", "b"], tau=0.5), correlation=[("b", "c", 0.2)]), "Keep one"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(pf.InputError, match=words):
        make()
