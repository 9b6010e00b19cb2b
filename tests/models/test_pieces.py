"""Responses that are the highest or lowest of a few smooth pieces, or that jump."""

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

import pfail as pf
from pfail.models.input_transforms import ORDERED, POOLED, RECIPROCALS, InputTransforms
from pfail.models.kernel import Kernel, plain_start
from pfail.models.learner import Learner
from pfail.models.pieces import guesses, peak
from pfail.models.pieces.process import Design, Process
from pfail.models.surrogates import selection_for

RNG = np.random.default_rng(0)
X, NEW = 1.5 * RNG.standard_normal((70, 4)), 1.5 * RNG.standard_normal((2000, 4))
SLOPES = np.array([[1, 0.3, 0, 0.2], [-0.5, 1, 0.4, 0], [0, -0.6, -1, 0.3]])


def normals(size):
    return pf.Normal(mean=0, std=1, size=size)


def lognormals(size):
    return pf.LogNormal(mean=1, cov=0.2, size=size)


def learnt(response, x=X, law=normals, sizes=(40, 55, 70)):
    """Refitted as the calls come in, as in a run."""
    problem = pf.Problem({"x": law(x.shape[1])}, "sum(x)", 1)
    input_transforms, start = InputTransforms(problem.space, problem.response_inputs), None
    for size in sizes:
        points = input_transforms.points(x[:size])
        predictor, start = Learner(selection_for("gp"), input_transforms, 2.0, 0).fit(points, response(points.x), start)
    return predictor


def errors(predictor, response, u=NEW):
    points = predictor.input_transforms.points(u)
    return predictor.response(predictor.predict(points)[0]) - response(points.x)


def process_of(count=12):
    kernel = Kernel.from_vector(np.r_[plain_start(4), 0.5], 4, 0)
    return Process(
        Design(kernel, X[:count]), (X[:count] @ SLOPES[:2].T).max(axis=1), (X[:count] @ SLOPES[:2].T).argmax(1)
    )


@pytest.mark.parametrize("pick", [np.max, np.min])
def test_the_highest_or_lowest_of_planes_is_learnt_almost_exactly(pick):
    def response(x):
        return pick(x @ SLOPES.T, axis=1)

    predictor = learnt(response)
    assert not predictor.pieces.has_a_jump and np.abs(errors(predictor, response)).max() < 0.05


def test_a_smooth_response_stays_in_one_piece():
    assert learnt(lambda x: x[:, 0] + np.sin(x[:, 1]) + 0.2 * x[:, 2] * x[:, 3]).pieces is None


def test_a_jump_is_not_smeared_and_its_border_stays_in_doubt():
    def response(x):
        return x[:, 0] + 4 * (x[:, 1] + x[:, 2] > 0.7)

    predictor = learnt(response)
    missed, (mean, std) = np.abs(errors(predictor, response)), predictor.predict(predictor.input_transforms.points(NEW))
    assert predictor.pieces.has_a_jump and (missed < 0.05).mean() > 0.9
    chance, fails = ndtr((mean - predictor.threshold(np.array(2.0))) / std), response(NEW) > 2
    sure = np.abs(chance - 0.5) > 0.49
    assert sure.mean() > 0.6 and ((chance > 0.5) == fails)[sure].mean() > 0.995


@pytest.mark.parametrize("seed", [0, 4])
def test_a_call_from_a_mode_that_no_other_has_met_is_lone(seed):
    x = np.vstack([np.clip(1.5 * np.random.default_rng(seed).standard_normal((69, 4)), -3, 3), [0, 0, 0, 6]])

    def response(x):
        return np.maximum((x @ SLOPES[:2].T).max(axis=1), 5 * x[:, 3] - 20)

    pieces = learnt(response, x).pieces
    assert pieces.lone == pytest.approx([10]) and len(pieces.explained) == 69


def test_a_call_as_the_others_predict_it_equals_a_fit_without_it():
    process = process_of()
    mean, std = process.left_out()
    without = Process(Design(process.design.kernel, X[1:12]), process.y[1:], process.piece[1:])
    expected, variance = without.predict(X[:1])
    assert mean[:, 0] == pytest.approx(expected[:, 0], abs=1e-6)
    assert std[:, 0] == pytest.approx(process.amplitude * np.sqrt(variance[:, 0]), rel=0.02)
    assert process.misses[0] == pytest.approx(process.y[0] - expected[process.piece[0], 0], abs=1e-6)


def test_the_chance_that_the_other_pieces_lie_below_agrees_with_sampling():
    process = process_of(8)
    design, other = process.design, 1 - process.piece
    whitened = process.explained[other, np.arange(8)]
    prior = np.where(other[:, None] == other, design.covariance, process.across(design.covariance))
    covariance = process.amplitude**2 * (prior - whitened @ whitened.T)
    mean = process.at_points()[0][other, np.arange(8)]
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 200_000)
    sampled, apart = np.log((draws < process.y).all(axis=1).mean()), log_ndtr((process.y - mean) / draws.std(0)).sum()
    assert peak.bounds(process).log_chance == pytest.approx(sampled, abs=0.1) and abs(apart - sampled) > 0.2


def test_a_sum_of_flexibilities_is_learnt_in_reciprocals():
    def response(x):
        return (np.arange(1, 5) / x).sum(axis=1)

    predictor = learnt(response, law=lognormals, sizes=(20,))
    assert predictor.input_transform in (RECIPROCALS, POOLED) and errors(predictor, response).std() < 0.02


def test_an_array_whose_elements_act_alike_is_learnt_from_fewer_calls_than_it_has_elements():
    rng = np.random.default_rng(1)
    weights, x, new = 1 + 0.1 * rng.standard_normal(40), rng.standard_normal((20, 40)), rng.standard_normal((500, 40))
    predictor = learnt(lambda x: x @ weights, x, sizes=(20,))
    predicted = predictor.output_transform.inverse(predictor.mean(predictor.input_transforms.points(new)))
    assert predictor.input_transform == POOLED and np.std(predicted - new @ weights) < 0.3 * np.std(new @ weights)


def test_alike_inputs_are_put_in_order_only_where_their_order_is_all_that_counts():
    def by_rank(x):
        return np.sort(x, axis=1) @ [4, -3, 2, -1]

    assert learnt(by_rank, law=lognormals).input_transform == ORDERED
    assert learnt(lambda x: x @ [4, -3, 2, -1], law=lognormals).input_transform != ORDERED


def test_calls_that_crowd_at_the_threshold_and_repeat_do_not_unseat_the_pieces():
    def response(x):
        return (x @ SLOPES.T).max(axis=1)

    far = NEW[response(NEW) > 0.5][:60]
    crowd = far * (2 + 1e-5 * RNG.standard_normal((60, 1))) / response(far)[:, None]
    predictor = learnt(response, np.vstack([X[:40], crowd, *[crowd] * 5]), sizes=(30, 40, 100, 400))
    assert predictor.pieces and np.median(np.abs(errors(predictor, response))) < 0.01


def test_the_calls_past_a_step_are_found_beside_a_smooth_fit():
    is_past = X[:, 0] - X[:, 1] > 3
    whitener = Process(Design(Kernel.from_vector(plain_start(4), 4, 0), X), X[:, 2], np.zeros(70, dtype=int)).whitener
    gain, found = guesses.likeliest_step(whitener.T @ whitener, X[:, 2] + 0.5 * is_past, [])
    assert np.array_equal(found, is_past) and gain > 20


def test_a_bound_that_is_broken_by_far_gives_no_overflow(monkeypatch):
    true = process_of(8)
    process = Process(true.design, -true.y, true.piece)
    monkeypatch.setattr(Process, "amplitude", 1e-12)
    assert -np.inf < peak.bounds(process).log_chance < -1e6
