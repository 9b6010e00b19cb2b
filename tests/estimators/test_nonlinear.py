"""What yielding, snapping and shaking do to a response, on problems with exact answers."""

import numpy as np
import pytest
from helpers import U, assert_consistent
from scipy.special import ndtr

import pfail as pf
from pfail.estimators.adaptive.history import History
from pfail.models.field.records import Table
from pfail.models.field.windows import Windows

WAY = np.array([4, 3, 2, 1, 1, 1]) / 32**0.5
TIMES = np.linspace(0, 1, 200)


def runs(response, count=3, **options):
    problem = pf.Problem({"x": pf.Normal(mean=0, std=1, size=6)}, response, **options)
    return [pf.run(problem, seed=seed, budget=200) for seed in range(count)]


def median_calls(results):
    return np.median([result.calls for result in results])


def test_a_place_that_holds_only_rounding_errors_costs_no_calls():
    def moments(x):
        return {"M": [10 + WAY @ x, 5 + x[0], 1e-16 * np.exp(4 * np.sin(1e4 * x[1]))]}

    results = runs(moments, checks="max(abs(M)) <= 13.3")
    assert_consistent(results, ndtr(-3.3))
    assert median_calls(results) <= 30


def test_a_snap_far_past_the_limit_does_not_spoil_the_fit():
    def sag(x):
        return 40 * (2 + np.sin(9 * x[1])) if WAY @ x > 3.8 else WAY @ x

    results = runs(sag, capacity=3.0)
    assert_consistent(results, ndtr(-3))
    assert median_calls(results) <= 40


def test_nor_does_one_just_past_the_limit_widen_the_spread(monkeypatch):
    def sag(x):
        return 40 * (2 + np.sin(9 * x[1])) if WAY @ x > 3.05 else WAY @ x

    histories, tell = [], History.tell
    monkeypatch.setattr(History, "tell", lambda history, *told: (histories.append(history), tell(history, *told)))
    assert_consistent(runs(sag, capacity=3.0), ndtr(-3))
    snaps = 0
    for history in dict.fromkeys(histories):
        is_a_foreseen_snap = history.scored & (history.s[:, 0] > 30) & (history.predicted[:, 0] > 3)
        assert np.isnan(history.miss[is_a_foreseen_snap]).all()
        assert np.isfinite(history.miss[history.scored & (history.s[:, 0] < 30)]).all()
        snaps += is_a_foreseen_snap.sum()
    assert snaps > 0


@pytest.mark.slow
def test_a_snap_that_comes_before_the_limit_is_still_learnt():
    results = runs(lambda x: WAY @ x + (40 if x[5] - x[4] > 2.7 * 2**0.5 else 0), capacity=3.0)
    assert_consistent(results, 1 - ndtr(3) * ndtr(2.7))


@pytest.mark.slow
def test_a_history_that_shifts_in_phase_is_learnt_by_its_swings():
    def sway(x):
        shifted = TIMES - 0.012 * (x[5] - x[4])
        return {"u": np.exp(0.2 * WAY @ x) * np.cos(30 * (shifted - 0.5)) * np.exp(-20 * (shifted - 0.5) ** 2)}

    results = runs(sway, checks="max(abs(u)) <= exp(0.6)")
    assert_consistent(results, ndtr(-3), bias=0.02)  # the instants just miss the crest
    assert median_calls(results) <= 56
    assert all(abs(result.details["places"]["check"][0]["index"] - 100) < 10 for result in results)


@pytest.mark.parametrize("series", [1, 5])
def test_a_window_is_one_swing_of_one_series(series):
    history = np.sin(4 * np.pi * TIMES)[:, None] * (-1.5) ** np.arange(series)
    windows = Windows.of(Table([{"u": history.ravel()}]), "u")
    extremes = windows.extremes(history.ravel())
    assert len(windows.starts) == 4 * series
    assert np.sort(np.abs(extremes))[-4:] == pytest.approx([1.5 ** (series - 1)] * 4, rel=1e-3)
    assert history.ravel()[windows.places] == pytest.approx(extremes)


@pytest.mark.slow
def test_the_forecast_is_mostly_within_a_factor_of_two():
    problem = pf.Problem({"a": U, "b": U, "c": U}, "a + 0.2 * b^2 + 0.3 * sin(2 * c + a)", 3.6)
    ratios = [
        step["calls_to_go"] / (result.calls - step["calls"])
        for result in (pf.run(problem, seed=seed) for seed in range(8))
        for step in result.details["history"][1:-1]
        if step["calls_to_go"]
    ]
    assert np.mean(np.abs(np.log2(ratios)) <= 1) >= 0.75
    assert 0.7 < np.median(ratios) < 1.4


def test_a_budget_that_ends_a_run_says_what_the_target_needs():
    cut = pf.run(pf.Problem({"a": U}, "a", 1.5), "mc", seed=1, budget=2000)
    needed = pf.MonteCarlo.required_n(ndtr(-1.5), 0.05)
    assert cut.details["history"][-1]["calls_to_go"] == pytest.approx(needed - 2000, rel=0.3)
    assert "more calls" in cut.warnings[-1]
