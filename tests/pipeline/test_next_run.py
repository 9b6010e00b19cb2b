import numpy as np
import pytest
from hard_problems import HARD
from helpers import U, assert_consistent, assert_near, normals, stored_run
from next_run import narrower
from scipy.special import ndtr

import pfail as pf

PLATE = pf.load("plate-hrvf")
BEFORE = PLATE.varied({"E1.cov": 0.055, "w_all.mean": 8.2e-3})


@pytest.mark.slow
def test_a_small_change_costs_under_half_and_the_interval_holds():
    results = []
    for seed in range(10):
        first = stored_run(BEFORE, seed=seed, store=f"runs{seed}")
        results.append(result := stored_run(PLATE, seed=None, store=f"runs{seed}"))
        assert result.details["earlier_calls"] >= first.calls - 2 and "Earlier calls" in str(result)
    assert np.median([result.calls for result in results]) <= 9
    assert_consistent(results, 6.235e-3)


def test_it_resumes_as_it_began_and_a_seed_or_fresh_ignores_the_store():
    stored_run(BEFORE)
    cut = stored_run(PLATE, seed=None, budget=3)
    stored_run(PLATE.varied({"E1.cov": 0.04}), seed=2)
    whole = stored_run(PLATE, seed=None)
    assert (whole.run_id, whole.solver_runs) == (cut.run_id, whole.calls - 3)
    assert whole.details["earlier_calls"] == cut.details["earlier_calls"]
    assert stored_run(PLATE, seed=5).pf == pf.run(PLATE, seed=5).pf
    fresh = stored_run(PLATE, seed=None, fresh=True)
    assert fresh.pf == pf.run(PLATE, seed=fresh.seed).pf and stored_run(PLATE, seed=None).run_id == fresh.run_id


def test_earlier_calls_do_not_vouch_for_space_that_they_never_reached():
    hidden = HARD["hidden-2"]
    stored_run(narrower(0.3)(hidden.problem), "mc", budget=60)
    assert_near(stored_run(hidden.problem, seed=None), hidden.exact)


def test_a_collapse_that_only_the_earlier_run_met_is_not_forgotten():
    problem = normals("3.5 - a + 0 * sqrt(3 - b)", "a", "b", on_failure="fail")
    assert stored_run(problem.varied({"a.std": 1.02})).failed_calls
    assert_near(stored_run(problem, seed=None), ndtr(-3.5) + ndtr(-3))


@pytest.mark.parametrize("seed", [None, 1])
def test_calls_made_by_hand_are_learnt_from_unless_a_seed_was_chosen(seed):
    def answered(limit, **options):
        problem = pf.Problem({"a": U, "b": U}, pf.ByHand(["a", "b"]), limit, name="rig")
        while (asked := pf.ask(problem, count=4, tracking=False, **options)).points:
            pf.tell(problem, {point["id"]: point["a"] + point["b"] for point in asked.points}, tracking=False)
        assert_near(asked.result, ndtr(-limit / 2**0.5))
        return asked.result

    answered(4, seed=seed)
    assert ("earlier_calls" in answered(4.1).details) == (seed is None)
