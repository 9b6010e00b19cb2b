import numpy as np
import pytest

from pfail.estimators.adaptive.exploration import Coverage
from pfail.estimators.adaptive.leads import Leads
from pfail.estimators.adaptive.tuning import LeadTuning, Tuning

REACH, TUNING = 4.0, Tuning()


def leads_of(failures, safe, known=(), searching=False, tuning=TUNING.leads):
    u = np.array([*failures, *safe], dtype=float)
    has_failed = np.arange(len(u)) < len(failures)
    centres = np.reshape(known, (len(known), u.shape[1]))
    return Leads(u, ~has_failed, has_failed, has_failed & False, np.full(len(u), searching), centres, False, tuning)


def open_rows(leads):
    return list(leads.open(REACH, np.random.default_rng(0)))


def ring(radius):
    return radius * np.column_stack([np.cos(angles := np.linspace(0, 2 * np.pi, 40)), np.sin(angles)])


@pytest.mark.parametrize(("safe_to", "rows"), [(2.0, [0]), (4.6, [])])
def test_a_lead_is_closed_by_safe_calls_that_leave_no_room_for_a_mode_that_matters(safe_to, rows):
    assert open_rows(leads_of([[0, 7]], ring(safe_to))) == rows


@pytest.mark.parametrize(("known", "rows"), [([[0, 3]], []), ([[3, 0]], [0])])
def test_a_lead_is_closed_if_only_a_known_mode_fits_it(known, rows):
    assert open_rows(leads_of([[0, 3.5]], ring(3.0), known)) == rows


def test_follow_ups_find_the_direction_of_a_mode_that_one_far_failure_does_not_show():
    dim, cosines = 10, []
    coverage = Coverage(dim, TUNING.exploration, np.random.default_rng(0))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        lead = np.r_[3.5, 9 * np.ones(dim - 1) / 3]
        failures, safe = [lead], [point for point in 1.5 * rng.standard_normal((13, dim)) if point[0] < 3]
        for _ in range(12):
            found = leads_of(failures, safe, tuning=LeadTuning(likely_mode=1e-9)).open(REACH, rng)
            if found:
                modes = next(iter(found.values()))
                point = coverage.in_the_box(
                    modes.follow_up(TUNING.leads.failing_share, coverage.radius(REACH), rng), REACH
                )
                (failures if point[0] > 3 else safe).append(point)
        mean = modes.directions.mean(axis=0)
        cosines.append(mean[0] / np.linalg.norm(mean))
    assert lead[0] / np.linalg.norm(lead) < 0.37 and np.median(cosines) > 0.6
