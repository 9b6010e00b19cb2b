import numpy as np
import pytest
from helpers import U, assert_calibrated, assert_consistent, assert_near, normals
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from scipy.stats import ncx2

import pfail as pf
from pfail.estimators.pair_sums import BlockPairs, SortedPairs
from pfail.experiments.catalogue import CATALOGUE

BETAS = [3.1716, 3.172, 2.4838, 2.4838, 2.4141, 2.3320, 1.3676, 3.0308, 4.9058, 4.9060, 3.4257, 2.5, 3.0, 3.5]


@pytest.mark.parametrize(("name", "beta"), list(zip(CATALOGUE, BETAS, strict=True)))
def test_each_built_in_problem_has_its_reference_values(name, beta):
    problem = pf.load(name)
    # On the damper's sharp ridge some processors' rounding sends the search to its coarse steps, good to 0.02.
    assert pf.run(problem, "form").beta == pytest.approx(beta, abs=0.02 if name == "damper" else 6e-4)
    result = pf.run(problem, "is", cov=0.012, seed=1)
    assert_near(result, CATALOGUE[name].reference)


def test_form_reports_every_design_point_and_warns():
    result = pf.run(pf.load("four-branch"), "form")
    assert [point["beta"] for point in result.details["design_points"]] == pytest.approx([3, 3, 3.5, 3.5], abs=1e-3)
    assert "4 design points" in result.warnings[0] and result.cov is None and result.ci is None


def test_form_warns_when_failure_is_a_thin_band():
    assert "safe again" in pf.run(pf.load("damper"), "form").warnings[0]


def test_form_on_a_series_system_counts_the_overlap():
    result = pf.run(normals({"a": "1 - U1", "b": "1e6 * (1.5 - U2)"}, "U1", "U2"), "form")
    assert result.pf == pytest.approx(1 - ndtr(1) * ndtr(1.5), rel=3e-3)


def test_importance_factors():
    result = pf.run(normals("9 - 3 * U1 - 4 * U2", "U1", "U2"), "form")
    assert result.details["importance"] == pytest.approx({"U1": 0.36, "U2": 0.64})
    assert result.details["design_point"] == pytest.approx({"U1": 1.08, "U2": 1.44})


def test_sorm_finds_the_curvature():
    result = pf.run(pf.load("convex"), "sorm")
    assert result.details["curvatures"] == pytest.approx([0.4], rel=0.01) and result.pf == pytest.approx(
        4.207e-3, rel=0.01
    )


def test_monte_carlo_describes_the_response():
    result = pf.run(pf.load("truss"), pf.MonteCarlo(n=200_000), seed=1)
    response = result.details["response"]
    assert (response["mean"], response["std"]) == pytest.approx((0.07939, 6.43e-3), rel=6e-3)
    assert (
        response["quantiles"]["0.05"] < response["quantiles"]["0.5"] < 0.07939
        and sum(response["histogram"]["counts"]) >= 1e5
    )
    assert result.calls == 200_000 and pf.MonteCarlo.required_n(1e-3, 0.05) == 399_600


def test_monte_carlo_gives_the_same_answer_on_two_workers():
    one, two = (pf.run(pf.load("plate-hrvf"), pf.MonteCarlo(n=500_000), seed=1, workers=workers) for workers in (1, 2))
    assert (one.pf, one.calls) == (two.pf, two.calls)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "bias"),
    [
        (pf.MonteCarlo(n=10_000), "plate-hrvf", 0),
        (pf.ImportanceSampling(n=500), "four-branch", 0),
        (pf.ImportanceSampling(n=1000, proposal="physical"), "plate-uniform", 0),
        (pf.SMC(n=1000, ratio=10), "plate-hrvf", 0),
        (pf.ImpSMC(n=300, ratio=10), "plate-hrvf", 0),
        (pf.ImpSMC(n=300, ratio=10, proposal="adaptive"), "crack-0", 0),
        (pf.Subset(n=1000), "four-branch", 0.04),
        (pf.Subset(n=1000, sampler="modified"), "convex", 0.04),
        (pf.SIS(n=1000), "convex", 0.04),
        (pf.SIS(n=1000, sampler="conditional", rho=0.8, burn_in=5), "four-branch", 0.04),
        (pf.LineSampling(n=50), "four-branch", 0),
        (pf.LineSampling(n=50, direction="gradient"), "convex", 0),
    ],
    ids=str,
)
def test_unbiased_and_right_about_its_own_scatter(method, name, bias):
    problem = pf.load(name)
    results = [pf.run(problem, method, seed=seed) for seed in range(200)]
    assert_calibrated(results, CATALOGUE[name].reference, bias)
    own, real = np.sqrt(np.mean([result.variance for result in results])), np.std([result.pf for result in results])
    assert own / real == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("direction", ["design-point", "gradient", "chain"])
def test_lines_that_cross_twice_or_never(direction):
    island = normals("hypot(U1 - 2.5, U2) - 0.7", "U1", "U2")
    assert_near(pf.run(island, pf.LineSampling(direction=direction), seed=1), ncx2.cdf(0.49, 2, 6.25))


def test_importance_sampling_warns_of_poor_weights():
    assert (
        "few samples carry"
        in pf.run(pf.load("linear-100"), pf.ImportanceSampling(n=2000, spread=1.4), seed=1).warnings[0]
    )


def test_importance_weights_do_not_underflow():
    assert_near(pf.run(normals("12 - U"), "is", seed=1), ndtr(-12))


def test_impsmc_gives_the_papers_variance_terms():
    details = pf.run(pf.load("plate-hrvf"), pf.ImpSMC(n=20_000, m=400_000), seed=1).details
    assert (details["phi1"], details["phi2"], details["xi12"]) == pytest.approx((1.08e-4, 4.40e-6, 1.26e-5), rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "name"), [("impsmc", "truss"), ("line", "four-branch")])
def test_skewed_terms_do_not_end_a_run_too_soon(method, name):
    problem = pf.load(name)
    results = [pf.run(problem, method, seed=seed) for seed in range(200, 350)]
    assert_calibrated(results, CATALOGUE[name].reference, bias=0.005)
    assert np.sqrt(np.mean([(result.pf / CATALOGUE[name].reference - 1) ** 2 for result in results])) < 0.056


def test_a_cost_ratio_picks_the_ratio():
    details = pf.run(pf.load("plate-hrvf"), pf.ImpSMC(n=500, cost_ratio=1e4), seed=1).details
    assert details["m"] / details["n"] == pytest.approx((1e4 * 1.26e-5 / 4.40e-6) ** 0.5, rel=0.3)


def test_too_few_capacities_stall_instead_of_wasting_calls():
    result = pf.run(pf.load("plate-hrvf"), pf.ImpSMC(m=40), cov=0.01, seed=1)
    assert result.stop == "stalled" and result.calls < 3000 and "Change m" in result.warnings[-1]


def test_a_fixed_size_and_a_target_are_refused_together():
    with pytest.raises(pf.InputError, match="fixed size"):
        pf.run(pf.Problem({"U": U}, limit_state="U"), pf.MonteCarlo(n=10), cov=0.1)


SIDE = st.lists(st.tuples(st.integers(0, 5), st.floats(1e-12, 10)), min_size=2, max_size=12).map(np.array)


@given(SIDE, SIDE, st.integers(0, 12), st.booleans())
def test_pair_sums_equal_the_plain_double_sum_with_ties(responses, capacities, cut, is_sorted):
    causes = lambda g: np.column_stack([g <= 0, g * 0, g <= 0])  # noqa: E731
    pairs = SortedPairs() if is_sorted else BlockPairs(1, np.subtract, lambda g: g[:, 0] <= 0, causes)
    for rows in (slice(cut), slice(cut, None)):
        pairs.add(responses[rows, :1], responses[rows, 1], capacities[rows, :1], capacities[rows, 1])
    table = np.outer(responses[:, 1], capacities[:, 1]) * (responses[:, :1] >= capacities[:, 0])
    sums, products = pairs.sums(), table @ table.T
    assert np.sort(sums.rows) == pytest.approx(np.sort(table.sum(axis=1)), rel=1e-12, abs=0)
    assert sums.squares == pytest.approx((table**2).sum(), rel=1e-12, abs=0)
    shared = products[~np.eye(len(table), dtype=bool)].sum()
    assert sums.shared_capacity == pytest.approx(shared, rel=1e-12, abs=0 if is_sorted else 1e-13 * products.sum())


def test_identical_lines_are_no_proof_of_a_flat_surface():
    problem, exact = normals("where(r > 2, 1, 3) - s", "r", "s"), ndtr(-2) * ndtr(-1) + ndtr(2) * ndtr(-3)
    assert_consistent([pf.run(problem, "line", cov=0.15, seed=seed) for seed in range(20)], exact, bias=0.03)


def test_subset_simulation_always_leaves_a_sample_out_of_a_level():
    problem = pf.Problem({"x": pf.Normal(mean=0, std=1)}, "x", 0)
    assert 0 < pf.run(problem, pf.Subset(n=4, p0=0.89), seed=1).pf <= 1
