"""One contract for every surrogate, and scikit-learn's Gaussian process as the oracle for ours."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import Ridge

from pfail.models.classifier import Classifier
from pfail.models.gp import GaussianProcess
from pfail.models.kernel import CONSTANT, negative_log_posterior
from pfail.models.neural import NeuralEnsemble
from pfail.models.regressor import CrossValidated

RNG = np.random.default_rng(0)
X, NEW = RNG.standard_normal((80, 3)), RNG.standard_normal((600, 3))
SURROGATES = [
    GaussianProcess(),
    GaussianProcess(rank=2),
    NeuralEnsemble(),
    CrossValidated(Ridge()),
    CrossValidated(ExtraTreesRegressor(20)),
]
every_surrogate = pytest.mark.parametrize("surrogate", SURROGATES, ids=repr)


def truth(x):
    return 5 + 2 * x[:, 0] - x[:, 1] + 0.3 * np.sin(2 * x[:, 2]) + 0.02 * np.sin(90 * x[:, 0])


@every_surrogate
def test_it_learns_and_knows_its_error(surrogate):
    mean, std = clone(surrogate).fit(X, truth(X)).predict(NEW, return_std=True)
    errors = mean - truth(NEW)
    assert mean.shape == std.shape == (len(NEW),) and errors.std() < 0.3 * truth(NEW).std()
    assert 0.1 < np.median(np.abs(errors) / std) < 2.5


@pytest.mark.parametrize("surrogate", [each for each in SURROGATES if hasattr(each, "get_state")], ids=repr)
def test_it_is_repeatable_and_warm_starts_from_plain_arrays(surrogate):
    state = clone(surrogate).fit(X[:60], truth(X[:60])).get_state()
    assert all(value.dtype != object for value in state.values())
    first, second = (clone(surrogate).set_state(state).fit(X, truth(X)).predict(NEW) for _ in range(2))
    assert (first == second).all()


@every_surrogate
def test_repeated_points_and_a_constant_response(surrogate):
    mean, std = clone(surrogate).fit(np.repeat(X[:4], 3, axis=0), np.full(12, 7.0)).predict(NEW, return_std=True)
    assert mean == pytest.approx(7, abs=0.05) and (std > 0).all()


def test_the_posterior_and_likelihood_equal_scikit_learns():
    linear, quadratic, rough, noise, length = 0.7, 0.05, 0.4, 1e-3, 1.5
    theta = np.r_[np.log([linear, quadratic, rough, 1e-300, 1e-300, noise, length]), 0.3, -0.2, 0.0]
    ours = GaussianProcess(max_iter=0).set_state({"theta": theta}).fit(X, truth(X))
    dot, relevance = kernels.DotProduct(0), np.exp(theta[7:]) / 3**0.5
    kernel = (
        CONSTANT
        + linear * dot
        + quadratic * dot**2
        + rough * kernels.Matern(length, nu=2.5)
        + kernels.WhiteKernel(noise)
    )
    with np.errstate(divide="ignore"):
        oracle = GaussianProcessRegressor(kernel, alpha=0, optimizer=None, normalize_y=True).fit(
            X * relevance, truth(X)
        )
    assert np.array(ours.predict(NEW, True)) == pytest.approx(np.array(oracle.predict(NEW * relevance, True)), rel=1e-6)


@pytest.mark.parametrize("apart", [None, np.not_equal.outer(X[:, 0] > 0, X[:, 0] > 0)], ids=["smooth", "in pieces"])
@pytest.mark.parametrize("rank", [0, 2])
def test_the_analytic_gradient(rank, apart):
    theta = np.r_[-1, -2, -1, -3, -3, -3, 0.5, np.linspace(-0.5, 0.6, 1 + 3 * rank if rank else 3)]
    theta = theta if apart is None else np.r_[theta, 0.7]
    numeric = approx_fprime(theta, lambda at: negative_log_posterior(at, X, truth(X), rank, apart)[0], 1e-6)
    assert negative_log_posterior(theta, X, truth(X), rank, apart)[1] == pytest.approx(numeric, rel=1e-3, abs=1e-3)


def test_fitted_directions_find_a_kink_among_many_inputs():
    x, new, axis = RNG.standard_normal((120, 12)), RNG.standard_normal((300, 12)), np.ones(12) / 12**0.5
    plain, projected = (
        np.std(GaussianProcess(rank, 200).fit(x, np.abs(x @ axis)).predict(new) - np.abs(new @ axis)) for rank in (0, 3)
    )
    assert projected < plain / 3


def test_the_classifier_is_right_where_it_is_sure():
    mean, std = Classifier().fit(X, X[:, 0] + X[:, 1] > 1).predict(NEW, return_std=True)
    sure = np.abs(mean) > 2.5 * std
    assert sure.mean() > 0.6 and ((mean > 0) == (NEW[:, 0] + NEW[:, 1] > 1))[sure].mean() > 0.995
