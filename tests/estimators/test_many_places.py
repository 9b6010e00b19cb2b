"""No place of a field is left out in a way that shifts the answer."""

import numpy as np
import pytest
from helpers import assert_consistent, assert_near
from many_places import CASES, linear, scattered

import pfail as pf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bolts-300", "wave-400", "oscillator-120"])
def test_a_linear_field_takes_few_calls_and_loses_no_place(name):
    case = CASES[name]()
    results, exact = [pf.run(case.problem, seed=seed) for seed in range(3)], case.reference()
    assert_consistent(results, exact)
    assert abs(np.mean([result.pf for result in results]) / exact - 1) < 0.05
    assert max(result.calls for result in results) <= case.problem.space.response_dim + 35


@pytest.mark.slow
@pytest.mark.parametrize("name", ["thin-plate", "random-strength", "ccx-truss-203"])
def test_other_fields_in_which_every_place_matters(name):
    case = CASES[name]()
    assert_near(pf.run(case.problem, seed=1), case.reference())


@pytest.mark.slow
def test_a_target_that_the_whole_field_misses_is_not_met():
    case = linear(scattered(250, 10), 4.3)
    assert case.reference() > 1.6e-3
    assert pf.run(case.problem, seed=1, target_beta=3.05).verdict == "not met"
