"""The default method's 95% interval, over enough runs to tell it from one that covers 88%, or is twice too wide."""

import numpy as np
import pytest
from hard_problems import HARD
from helpers import standard_scores
from joblib import Parallel, delayed
from scipy.stats import norm

import pfail as pf

PROBLEMS = (
    "even-odds",
    "one-variable",
    "one-in-a-billion",
    "two-sided",
    "corner",
    "wedge",
    "thin-slab",
    "saddle",
    "three-digits",
    "noisy",
    "heavy-tails",
    "collapse-1",
)
SEEDS = range(23_000, 23_030)
RUNS = len(PROBLEMS) * len(SEEDS)
MOST_MISSES = 29  # 18 are due at 95%, and 43 at 88%
LEAST_SCATTER = 0.56  # of the standard scores. A true interval gives 1, and one twice as wide 0.5


def faults_of(scores):
    found = {
        "covers too seldom": (np.abs(scores) > 1.96).sum() > MOST_MISSES,
        "is too wide": np.sqrt(np.mean(np.clip(scores, -3, 3) ** 2)) < LEAST_SCATTER,
        "is biased": abs(scores.mean()) > 0.25,
    }
    return [fault for fault, is_found in found.items() if is_found]


def score(name, seed):
    result = pf.run(HARD[name].problem, seed=seed)
    return standard_scores([result], HARD[name].exact)[0]


@pytest.fixture(scope="module")
def scores():
    return np.array(Parallel(2)(delayed(score)(name, seed) for name in PROBLEMS for seed in SEEDS))


def test_the_interval_is_true(scores):
    print(
        f"\n{np.mean(np.abs(scores) <= 1.96):.1%} of {RUNS} covered; scores {scores.mean():+.2f} ± {scores.std():.2f}"
    )
    assert len(scores) >= 300 and np.isfinite(scores).all()
    assert faults_of(scores) == []


def test_the_same_runs_fail_with_intervals_cut_to_cover_88_in_100(scores):
    assert "covers too seldom" in faults_of(scores * 1.96 / np.quantile(np.abs(scores), 0.88))


def test_the_same_runs_fail_with_intervals_twice_as_wide(scores):
    assert "is too wide" in faults_of(scores / 2)


@pytest.mark.parametrize(("width", "fails"), [(1, False), (norm.ppf(0.94) / 1.96, True), (2, True)])
def test_the_judgement_is_right_in_98_of_100_sets_of_runs(width, fails):
    sets = np.random.default_rng(0).standard_normal((2000, RUNS)) / width
    assert np.mean([bool(faults_of(scores)) == fails for scores in sets]) > 0.98
