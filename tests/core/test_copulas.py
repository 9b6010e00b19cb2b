"""A copula's inverse and its conditional draws, and the Gaussian one as the correlation that it is."""

import numpy as np
import pytest
from helpers import U
from scipy.stats import kendalltau

import pfail as pf

FAMILIES = {"clayton": {}, "gumbel": {}, "frank": {}, "student": {"dof": 4}}


@pytest.fixture(params=FAMILIES)
def copula(request):
    return pf.Copula(request.param, ["a", "b", "c"], tau=0.4, **FAMILIES[request.param])


def test_the_inverse_gives_the_point_back(copula):
    u = 1.5 * np.random.default_rng(0).standard_normal((200, 3))
    assert copula.from_scores(copula.scores(u)) == pytest.approx(u, abs=1e-4)


def test_a_member_that_is_drawn_anew_leaves_the_others_and_keeps_the_dependence(copula):
    u, fresh = np.random.default_rng(0).standard_normal((2, 3000, 3))
    before, after = copula.scores(u), copula.scores(copula.redrawn(u, fresh, np.array([True, False, False])))
    assert after[:, 1:] == pytest.approx(before[:, 1:], abs=1e-4)
    assert kendalltau(after[:, 0], after[:, 2]).statistic == pytest.approx(0.4, abs=0.03)
    assert kendalltau(after[:, 0], before[:, 0]).statistic < 0.4 and after[:, 0].std() == pytest.approx(1, abs=0.04)


def test_a_gaussian_copula_takes_the_calls_of_the_equal_correlation():
    def run(**dependence):
        return pf.run(pf.Problem(dict.fromkeys("abc", U), lambda a, b, c: a + b * c / 4, 3, **dependence), seed=1)

    by_copula = run(copulas=[pf.Copula("gaussian", ["c", "a"], theta=0.5)])
    by_correlation = run(correlation=[("a", "c", 0.5)])
    assert (by_copula.calls, by_copula.pf) == (by_correlation.calls, pytest.approx(by_correlation.pf, rel=1e-6))
