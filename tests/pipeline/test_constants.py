"""Calls at another value of a constant teach the emulator, as long as the model is otherwise the same."""

import os
import tempfile

import numpy as np
import pytest
from helpers import U, assert_near, stored_run, write
from scipy.special import ndtr, ndtri

import pfail as pf

COUNT = 10
STORE = {"store": "runs", "tracking": False}


@pf.vectorized
def stress(x, size):
    return 9 + x.sum(axis=1) / COUNT**0.5 - 3 * size


def member(size, solver=stress):
    return pf.Problem({"x": pf.Normal(mean=0, std=1, size=COUNT), "size": size}, solver, 3)


def exact(mean, std=0.0):
    return ndtr((6 - 3 * mean) / np.hypot(1, 3 * std))


def next_run(problem):
    return stored_run(problem, seed=2, learn_from="store")


@pytest.mark.parametrize(
    ("before", "after", "pf_after"),
    [
        (3.0, 3.15, exact(3.15)),
        (3.0, pf.Normal(mean=3, std=0.1), exact(3, 0.1)),
        (pf.Normal(mean=3, std=0.1), 3.0, exact(3)),
    ],
    ids=["moved by 5%", "made random", "made constant"],
)
def test_a_changed_constant_costs_at_most_half_of_a_new_run(before, after, pf_after):
    first = stored_run(member(before))
    assert_near(second := next_run(member(after)), pf_after)
    assert second.details["earlier_calls"] == first.calls and second.solver_runs <= first.calls / 2


def test_a_run_with_no_seed_learns_from_them_and_one_with_a_seed_does_not():
    stored_run(member(3.0))
    assert pf.run(member(3.1), **STORE).details["earlier_calls"] > 0
    assert stored_run(member(3.2)).pf == pf.run(member(3.2), seed=1).pf


def test_a_run_at_the_optimum_starts_from_the_optimisers_calls():
    best = pf.optimise(member(3.0), "size", {"size": (2.5, 4)}, beta=3.5, seed=1, **STORE)
    assert_near(result := next_run(member(best.design["size"])), exact(best.design["size"]))
    assert result.solver_runs <= 10


@pytest.mark.slow
def test_a_sweep_over_six_values_costs_under_three_runs():
    sizes = [2.8, 2.9, 3.0, 3.1, 3.2, 3.3]
    swept = pf.sweep(member(3.0), {"size": sizes}, seed=1)
    for size, result in zip(sizes, swept.results, strict=True):
        assert_near(result, exact(size))
    assert swept.calls < 3 * pf.run(member(3.0), seed=1).calls


def joint(P, d, gap):
    """The movement d adds stress only once it has closed the gap."""
    return P + max(0.0, d - gap)


def brace(P, d, gap):
    return P * (2.5 if d > gap else 1.0)


def bolts(P, d, gap):
    """Only an odd count is eccentric."""
    return max(P, gap % 2 * (d - 40) / 2.7)


def exact_with(solver, gap):
    d = 40 + 2 * ndtri((np.arange(20_000) + 0.5) / 20_000)
    least_failing = {
        joint: 2.2 - np.maximum(d - gap, 0),
        brace: np.where(d > gap, 2.2 / 2.5, 2.2),
        bolts: np.where(gap % 2 * (d - 40) / 2.7 > 2.2, 0, 2.2),
    }[solver]
    return ndtr(-np.log(np.maximum(least_failing, 1e-9)) / 0.2).mean()


def with_a_gap(solver, gap):
    variables = {"P": pf.LogNormal(log_mean=0, log_std=0.2), "d": pf.Normal(mean=40, std=2), "gap": gap}
    return pf.Problem(variables, solver, 2.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("solver", [joint, brace])
def test_a_way_to_fail_that_a_small_change_wakes_is_found(solver, seed):
    stored_run(with_a_gap(solver, 50.0), seed=seed)
    result = stored_run(with_a_gap(solver, 45.0), seed=seed + 10, learn_from="store")
    assert result.pf == pytest.approx(exact_with(solver, 45), rel=0.2)  # without it, 45 times too low or more
    assert_near(result, exact_with(solver, 45))
    assert "other values of gap" in str(result)


@pf.vectorized
def stopped(x, gap):
    """It hits a stop once a mix of all four variables has closed the gap."""
    return x @ [0.5, 0.5, 0.5, 0.5] + 3 * (x @ [0.5, -0.5, 0.5, -0.5] > 2.7 + gap - 45)


@pytest.mark.slow
def test_so_is_one_that_no_single_variable_points_to():
    wide = pf.Problem({"x": pf.Normal(mean=0, std=1, size=4), "gap": 50.0}, stopped, 3.4)
    exact, missed = ndtr(2.7) * ndtr(-3.4) + ndtr(-2.7) * ndtr(-0.4), 0
    for seed in range(24):
        options = {"seed": seed, "store": f"runs-{seed}", "tracking": False}
        pf.run(wide, **options)
        result = pf.run(wide.varied({"gap": 45.0}), learn_from="store", budget=24, **options)
        missed += result.stop == "target" and result.pf < exact / 2
    assert missed <= 1, missed


@pytest.mark.parametrize("seed", range(3))
def test_so_is_one_that_only_a_value_between_two_others_has(seed):
    swept = pf.sweep(with_a_gap(bolts, 10), {"gap": [10, 11, 12]}, seed=seed)
    assert_near(swept.results[1], exact_with(bolts, 11))


def test_a_budget_of_0_is_refused_past_the_constants_that_were_run():
    stored_run(member(3.0))
    with pytest.raises(pf.InputError, match="values of 'size' do not reach"):
        pf.run(member(3.15), budget=0, **STORE)


def test_another_model_is_no_relative():
    @pf.vectorized
    def other(x, size):
        return 9 + x[:, 0] - 3 * size

    stored_run(member(3.0))
    assert "earlier_calls" not in next_run(member(3.1, other)).details


@pytest.mark.parametrize(("factor", "is_reused"), [("1.0", True), ("1.3", False)])
def test_after_a_change_round_the_model_one_call_at_the_old_constant_is_repeated(factor, is_reused, monkeypatch):
    def install(factor):
        write("bin/fesolve", f'#!/bin/sh\nawk "BEGIN {{ print \\"S =\\", {factor} * ($1) / $2 }}"\n').chmod(0o755)

    def tie(area):
        solver = pf.Command("sh run.sh {{x}} {{area}}", output={"pattern": r"S = (\S+)"}, folder="model")
        return pf.Problem({"x": U, "area": area}, solver, 3)

    install("1")
    monkeypatch.setenv("PATH", f"{os.path.abspath('bin')}{os.pathsep}{os.environ['PATH']}")
    write("model/run.sh", 'p=fe; ${p}solve "$@"\n')
    stored_run(tie(1.0))
    install(factor)
    assert_near(result := next_run(tie(1.05)), ndtr(-3.15 / float(factor)))
    assert ("earlier_calls" in result.details) == is_reused and 1 <= result.solver_runs - result.calls <= 2


@pytest.mark.slow
def test_a_budget_of_0_serves_a_sweep_and_a_sensitivity_between_the_constants_that_were_run():
    pf.sweep(member(3.0), {"size": [2.9, 3.3]}, seed=1, **STORE)
    assert "only two values of size" in str(pf.run(member(3.0), budget=0, **STORE))
    assert pf.learn(member(3.0), **STORE).predict(x=np.zeros(COUNT), size=[2.9, 3.0]).outside.tolist() == [False, True]
    next_run(member(3.1))
    swept = pf.sweep(member(3.0), {"size": [3.0, 3.2]}, budget=0, **STORE)
    assert swept.calls == 0 and [x.pf for x in swept.results] == pytest.approx([exact(3), exact(3.2)], rel=0.15)
    found = pf.sensitivity(member(3.2), budget=0, **STORE)
    assert found.result.solver_runs == 0 and found.by_mean["x"] == pytest.approx(-(COUNT**0.5), rel=0.08)


def test_a_kept_surrogate_takes_a_constant_that_differed_between_its_calls():
    pf.sweep(member(3.0), {"size": [2.9, 3.1, 3.3]}, seed=1, **STORE)
    pf.learn(member(3.0), **STORE).save("kept.npz")
    kept, x = pf.load_surrogate("kept.npz"), np.full(COUNT, 0.5)
    assert kept.predict(x=x)["response"] == pytest.approx([0.5 * COUNT**0.5], abs=0.03)
    found = kept.predict(x=x, size=[3.2, 9])
    assert found["response"][0] == pytest.approx(0.5 * COUNT**0.5 - 0.6, abs=0.03)
    assert found.outside.tolist() == [False, True]


def test_a_sweep_with_no_store_keeps_its_calls_when_the_solver_fails(monkeypatch, tmp_path):
    def fragile(x, size):
        if size > 2.05:
            raise RuntimeError("no licence")
        return 9 + x.sum() / COUNT**0.5 - 3 * size

    fragile_member = member(2, fragile).replace(capacity=6)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pf.sweep(fragile_member, {"size": [1.9, 2]}, seed=1)
    assert not list(tmp_path.glob("pfail-sweep-*"))
    with pytest.raises(pf.SolverError, match="give store=") as raised:
        pf.sweep(fragile_member, {"size": [2, 2.1]}, seed=1)
    [folder] = tmp_path.glob("pfail-sweep-*")
    assert str(folder) in str(raised.value)
    assert pf.run(fragile_member, seed=1, store=folder, tracking=False).solver_runs <= 1


@pf.vectorized
def of_members(x, size):
    return stress(x, size @ np.array([0.5, 0.3, 0.2]))


@pytest.mark.parametrize("before", [[3.0, 3.0, 3.0], pf.Normal(mean=3, std=0.1, size=3)])
def test_a_constant_array_shares_its_calls(before):
    first = stored_run(member(before, of_members))
    assert_near(second := next_run(member([3.0, 3.2, 3.0], of_members)), exact(3.06))
    assert second.calls <= first.calls / 2
    assert second.details["earlier_constants"] == ["size"]
    kept, x = pf.learn(member([3.0, 3.2, 3.0], of_members), **STORE), np.zeros((1, COUNT))
    kept = pf.load_surrogate(kept.save("kept.npz") or "kept.npz")
    assert kept.predict(x=x).mean["response"] == pytest.approx([-0.18], abs=0.02)
    assert kept.predict({"x": x, "size[1]": 3.1}).mean["response"] == pytest.approx([-0.09], abs=0.02)


def test_a_kept_surrogate_refuses_another_value_of_a_constant_array():
    stored_run(problem := member([3.0, 3.0, 3.0], of_members))
    with pytest.raises(pf.InputError, match="'size' was the constant 3, 3, 3 in every call"):
        pf.learn(problem, **STORE).predict(x=np.zeros((1, COUNT)), size=[3.0, 3.5, 3.0])
