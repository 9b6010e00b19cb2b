"""Each part of the adaptive method by itself, against exact values."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import U, assert_consistent, normals, stored_run
from scipy import stats
from scipy.special import ndtr

import pfail as pf
from pfail.estimators.adaptive import (
    acquisition,
    checkpoint,
    control_variate,
    exploration,
    proposal,
    search,
)
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.calibration import Calibration
from pfail.estimators.adaptive.capacity import CapacityCurve
from pfail.estimators.adaptive.hindsight import Hindsight
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.run import UNEXPLAINED
from pfail.estimators.adaptive.targets import Target, target_for
from pfail.estimators.adaptive.tuning import Tuning
from pfail.models import tails
from pfail.models.input_transforms import PHYSICAL, InputTransforms
from pfail.models.model import Model
from pfail.models.output_transforms import OutputTransform, candidate_transforms
from pfail.models.predictor import Predictor
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.executor import Executor
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import Mixture

TUNING = Tuning()
BETA = 3.0
PF = ndtr(-BETA)


def state_of(problem):
    return LimitState(problem, Evaluator(problem, Executor(problem, 1, None)))


class Offset(pf.Fitted):
    """It predicts the first input plus `bias`."""

    def __init__(self, bias, std):
        self.bias, self.std = bias, std

    def predict(self, x):
        return x[:, 0] + self.bias, np.full(len(x), self.std)


class Unscaled(InputTransforms):
    def features(self, points, transform):
        return points.x


def model_of(problem, bias=0.0, std=0.1):
    input_transforms = Unscaled(problem.space, problem.response_inputs)
    return Model(
        input_transforms,
        [Predictor(input_transforms, PHYSICAL, OutputTransform(), Offset(bias, std))],
        np.ones(1),
        None,
    )


def half_space():
    return pf.Problem({"a": U, "b": U}, "a + 0 * b", BETA)


def batch_of(count, **fields):
    stated = {"gain": 1.0, "surrogate_pf": 0.01, "searches_due": 0} | fields
    shapes = vars(plain := Batch.unscored(np.ones((count, 2)), 1, 1))
    return replace(
        plain,
        **{key: x if key == "searches_due" else np.broadcast_to(x, shapes[key].shape) for key, x in stated.items()},
    )


def history_of(*told):
    history = History(2, 1, 1, False)
    for batch, s in told:
        history.tell(history.issue(batch, len(s)), np.reshape(s, (-1, 1)).astype(float))
    return history


def estimate_of(corrections, **fields):
    """From one batch whose calls have these corrections."""
    batch = batch_of(len(corrections), **fields)
    return control_variate.estimate(history_of((batch, corrections)), np.array(corrections), batch, 0, TUNING.interval)


def test_with_a_large_sample_the_variance_is_that_of_its_mean():
    corrections = np.random.default_rng(0).normal(0, 0.002, 400)
    corrections -= corrections.mean()
    found = estimate_of(corrections, point_variance=1e-5)
    error = corrections.std(ddof=1) / 20
    assert found.pf == pytest.approx(0.01) and found.variance == pytest.approx(error**2, rel=1e-3)
    assert found.ci == pytest.approx((0.01 - 1.96 * error, 0.01 + 1.96 * error), abs=0.04 * error)


@pytest.mark.parametrize(
    ("part", "fields", "variance"),
    [
        ("surrogate", {"point_variance": 8e-6}, 1e-6),
        ("pool", {"pool_variance": 3e-7}, 3e-7),
        ("capacity", {"capacity_variance": 1e-3}, 1e-7),
    ],
)
def test_each_part_of_the_variance(part, fields, variance):
    found = estimate_of([1e-30] * 8, **fields)
    assert found.details["variance_parts"][part] == pytest.approx(variance, rel=0.1)
    assert found.variance == pytest.approx(variance, rel=0.1)


def test_an_overturned_surrogate_counts_little():
    old, new = batch_of(8, surrogate_pf=0.001), batch_of(8)
    found = control_variate.estimate(
        history_of((old, [0] * 8), (new, [0] * 8)), np.full(16, 1e-30), new, 0, TUNING.interval
    )
    assert found.pf == pytest.approx(0.01, rel=0.01)


def test_it_counts_little_under_heavy_noise_too():
    old, new = batch_of(2, surrogate_pf=2e-4, gain=3, point_variance=1e-6), batch_of(100, point_variance=5e-4)
    values = np.r_[1, np.zeros(101)]  # one call that the old surrogate seldom drew, and that failed
    found = control_variate.estimate(history_of((old, [0] * 2), (new, [0] * 100)), values, new, 0, TUNING.interval)
    assert found.pf == pytest.approx(0.01, rel=0.2)


def test_a_move_that_no_call_has_confirmed_is_in_the_variance():
    old = batch_of(8)
    found = control_variate.estimate(
        history_of((old, [0] * 8)), np.full(8, 1e-30), batch_of(2, surrogate_pf=0.02), 0, TUNING.interval
    )
    assert found.variance > 1e-4


@pytest.mark.parametrize(("count", "due", "ready"), [(6, 0, True), (5, 0, False), (6, 1, False)])
def test_when_a_run_may_stop(count, due, ready):
    assert estimate_of([1e-4] * count, searches_due=due).ready == ready


@pytest.mark.parametrize("bias", [0.0, -0.3, 0.3])
def test_a_scored_call_is_unbiased_whatever_the_surrogate(bias):
    problem, rng = half_space(), np.random.default_rng(1)
    target, model = Target(state_of(problem)), model_of(problem, bias, 0.2)
    u = rng.standard_normal((20_000, 2)) + [BETA, 0]
    pool = acquisition.Pool(u, np.exp(BETA**2 / 2 - BETA * u[:, 0]), model(u))
    batch = acquisition.draw(pool, [target], 20_000, np.ones(1), TUNING.draws, rng)
    terms = batch.surrogate_pf + batch.gain * ((batch.u[:, 0] >= BETA) - batch.expected[:, 0])
    assert batch.surrogate_pf[0] == pytest.approx(ndtr((bias - BETA) / math.hypot(1, 0.2)), rel=0.05)
    assert terms.mean() == pytest.approx(PF, rel=0.05) and batch.point_variance[0] > 0
    chances = ndtr(tails.thinned((u[:, 0] + bias - BETA) / 0.2, tails.OF_A_RESPONSE))
    assert batch.pool_variance[0] == pytest.approx(np.var(pool.weights * chances) / len(u))


def test_the_proposal_finds_a_far_region_and_keeps_its_weights_true():
    problem, rng, none = pf.Problem({"a": U, "b": U}, "a + 0 * b", 6), np.random.default_rng(0), np.zeros((0, 2))
    density = proposal.defensive(proposal.adapt([Target(state_of(problem))], model_of(problem), None, none, rng), none)
    u = density.sample(20_000, rng)
    assert (u[:, 0] > 6).mean() > 0.15
    assert np.mean(np.exp(density.log_weights(u)) * (u[:, 0] > 6)) == pytest.approx(ndtr(-6), rel=0.08)


def test_the_capacity_curve_and_its_own_error():
    state, s = state_of(pf.Problem({"a": U, "r": U, "t": U}, "a", "(r + t) / sqrt(2)")), np.array([-5.0])
    ratios, claimed = [], []
    for seed in range(16):
        curve = CapacityCurve(state, seed)
        curve.grow_to(0)
        ratios.append(curve(s)[0] / ndtr(-5))
        claimed.append(curve.relative_variance(s, np.ones(1)))
    assert np.mean(ratios) == pytest.approx(1, abs=0.01) and 0.5 < np.sqrt(np.mean(claimed)) / np.std(ratios) < 2


def test_the_smooth_targets_moments():
    problem, u = pf.Problem({"a": U, "r": U}, "a", "4 + r"), np.array([[1.0]])
    moments = np.exp(target_for(state_of(problem), 0).moments(u, model_of(problem, std=0.5)(u)))
    values = ndtr(stats.norm(1, 0.5).ppf((np.arange(20_000) + 0.5) / 20_000) - 4)
    assert moments[:, 0] == pytest.approx([values.mean(), values.std()], rel=0.04)


@pytest.mark.parametrize(("score", "factor"), [(0.8, 1), (2.4, 3), (1000, 1000), (0, 0.4**0.5)])
def test_the_spread_follows_the_errors_within_limits(score, factor):
    history = history_of((batch_of(400, mean=0.0), [score] * 400))
    assert Calibration(history, TUNING.calibration).spread_factor()[0] == pytest.approx(factor, rel=0.02)


def test_one_outlier_widens_the_spread_only_so_far():
    history = history_of((batch_of(40, mean=0.0), [1] * 39 + [1000]))
    assert 1.2 < Calibration(history, TUNING.calibration).spread_factor()[0] < 2


def test_only_a_search_point_that_is_nearer_to_failure_is_a_surprise():
    history = history_of((batch_of(4, mean=0.0, std=0.1, gain=[0, 0, 0, 1]), [1, -1, 0.01, 1]))
    assert Calibration(history, TUNING.calibration).underpredicted.tolist() == [True, False, False, False]
    assert Calibration(history, TUNING.calibration).well_predicted.tolist() == [False, False, True, False]


def test_probes_meet_every_mode_in_the_plane():
    rng = np.random.default_rng(0)
    coverage = exploration.Coverage(2, TUNING.exploration, rng)
    points = coverage.points(coverage.extents(np.zeros((1, 2))), 8, 4.0, rng)
    angles = np.linspace(0, 2 * np.pi, 360)
    assert ((points @ [np.cos(angles), np.sin(angles)]).max(axis=0) >= 4).mean() > 0.98


@pytest.mark.parametrize(("lone", "due"), [(True, 1), (False, 0)])
def test_a_far_failure_on_a_lone_piece_is_followed_up_though_it_lies_in_a_known_region(lone, due):
    ring = 2 * np.column_stack([np.cos(angles := np.linspace(0, 2 * np.pi, 16)), np.sin(angles)])
    history = history_of((batch_of(16, gain=0, u=ring), [0] * 16), (batch_of(1, gain=0, u=[4.0, 8.0]), [9]))
    last, rng = np.arange(17) == 16, np.random.default_rng(0)
    hindsight, known = Hindsight(True, False, last & lone, ~last, last & False), Mixture.at(np.array([[3.0, 0]]))
    only_follow_ups = replace(TUNING, search=replace(TUNING.search, enough_explored=-1))
    plan = search.Search(2, only_follow_ups, rng).plan(
        batch_of(2), Calibration(history, TUNING.calibration), last, known, hindsight, 1, rng
    )
    assert plan.due == due and len(plan.u) == 2 * due and (plan.u[:, 1] > 1).all()


def test_calls_can_be_told_in_any_order_and_estimating_changes_nothing():
    found = []
    for order in (slice(None), slice(None, None, -1)):
        state = state_of(normals("3 - a - 0.1 * b^2", "a", "b"))
        run = pf.Adaptive().start([state], np.random.default_rng(0))
        run.solve(run.plan())
        calls = [
            (call, batch.u[call.row])
            for batch in (run.plan(8) for _ in range(2))
            for call in run.history.issue(batch, 8)
        ]
        now = run.plan()
        for call, u in calls[order]:
            run.tell([call], state.response(u[None]))
        found += [run.estimates()[0].pf, run.estimates()[0].pf]
        assert found[-1] != now.surrogate_pf[0] and not run.history.pending
    assert found == pytest.approx([found[0]] * 4, rel=1e-12)


def test_another_version_passes_over_old_checkpoints_and_pays_for_nothing(monkeypatch):
    first = stored_run(pf.load("convex"))
    monkeypatch.setattr(checkpoint, "VERSION", 2)
    monkeypatch.setattr(proposal, "adapt", lambda *given, adapt=proposal.adapt: made.append(1) or adapt(*given))
    made = []
    again = stored_run(pf.load("convex"), budget=999)
    assert len(made) > 2 and (again.pf, again.solver_runs) == (first.pf, 0)


def test_every_warp_rises_and_can_be_undone():
    s = np.sort(np.random.default_rng(0).lognormal(size=30))
    for output_transform in candidate_transforms(s, 9.0):
        assert (np.diff(output_transform.forward(s)) > 0).all() and output_transform.inverse(
            output_transform.forward(s)
        ) == pytest.approx(s)


def test_failures_that_the_search_gives_up_on_are_warned_of(monkeypatch):
    monkeypatch.setattr(search.Search, "plan", lambda *_: search.SearchPlan(np.zeros((0, 2)), 0, 1))
    assert pf.run(half_space(), seed=1).warnings == [UNEXPLAINED]


@pytest.mark.slow
def test_no_failure_is_warned_of_and_bounded():
    result = pf.run(normals("50 + sin(a)", "a"), seed=1)
    assert (result.pf, result.stop) == (0, "stalled") and "No failure was found" in result.warnings[0]
    assert result.ci[1] == pytest.approx(3.7 / result.calls, rel=0.05)


def test_an_interval_from_too_few_checks_is_wide():
    result = pf.run(half_space(), budget=12, seed=1)
    assert result.ci[0] <= result.pf / 3 and result.ci[1] >= 3 * result.pf


def test_a_run_reports_the_error_of_its_capacity_curve():
    result = pf.run(pf.Problem({"a": U, "r": U, "t": U}, "a", "4 + r + t"), seed=1)
    assert all(part > 0 for part in result.details["variance_parts"].values())


@pytest.mark.slow
def test_the_search_meets_a_mode_that_the_first_design_misses():
    problem = normals("min(4.3 - a, 1000 * (4.3 - b))", "a", "b")
    assert_consistent([pf.run(problem, seed=seed) for seed in range(6)], 1 - ndtr(4.3) ** 2)
    assert pf.run(half_space(), seed=1).details["explored"] > 0.95


@pytest.mark.parametrize(
    ("course", "due"),
    [([1, 500, 2], 12), ([1, 500, 2, 2, 2.1], 0), ([1, 1.4, 1], 4), ([1, 1.1, 1], 0), ([500, 2], 0), ([1, 2, 2.1], 0)],
)
def test_a_sure_surrogate_that_was_overturned_twice_needs_twenty_calls_that_agree(course, due):
    history = history_of(*((batch_of(8, surrogate_pf=1e-4 * pf), [0] * 8) for pf in course))
    assert Calibration(history, TUNING.calibration).confirmations_due(1e-4 * course[-1]) == due


def test_an_unsure_surrogate_may_change_its_mind():
    batches = (batch_of(8, surrogate_pf=pf, point_variance=pf**2) for pf in (1e-4, 5e-2, 2e-4))
    history = history_of(*((batch, [0] * 8) for batch in batches))
    assert Calibration(history, TUNING.calibration).confirmations_due(2e-4) == 0
