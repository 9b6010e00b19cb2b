from pathlib import Path

import numpy as np
import pytest
from helpers import U, cli, cli_json, mlflow_runs, stored_run, write
from scipy import stats

import pfail as pf

VARIABLES = {"a": U, "b": pf.SciPy(stats.norm(0, 1))}
NO_SOLVER = pf.Problem(VARIABLES, pf.ByHand(["a", "b"]), 6, name="old")


def old_runs(function, count=40, seed=0, spread=1.5):
    a, b = spread * np.random.default_rng(seed).standard_normal((2, count))
    return write(
        "old.csv", "a,b,response\n" + "".join(f"{x},{y},{function(x, y)}\n" for x, y in zip(a, b, strict=True))
    )


def wavy(a, b):
    return a + 0.2 * a * b + 0.1 * np.sin(1e4 * b)


@pytest.mark.slow
def test_the_spread_is_calibrated():
    covered, widths = [], []
    for seed in range(5):
        a, b = 1.5 * np.random.default_rng(100 + seed).standard_normal((2, 1000))
        found = pf.learn(NO_SOLVER, data=old_runs(wavy, 30, seed)).predict(a=a, b=b)
        misses = np.abs(found["response"] - wavy(a, b)) / found.std["response"]
        covered.append(np.mean(misses[~found.outside] < 1.96))
        widths.append(np.median(misses))
    assert np.mean(covered) > 0.9 and 0.4 < np.mean(widths) < 0.9  # a true normal spread gives 0.67


def test_quantiles_indices_flags_and_a_saved_file():
    kept = pf.learn(NO_SOLVER, data=old_runs(lambda a, b: 2 * a + a * b))
    indices = kept.sobol()["response"]
    assert indices["first_order"] == pytest.approx({"a": 0.8, "b": 0}, abs=0.02)
    assert indices["total"] == pytest.approx({"a": 1, "b": 0.2}, abs=0.02)
    a, b = np.random.default_rng(0).standard_normal((2, 1_000_000))
    found = kept.quantile(0.95)
    assert found.low["response"] < np.quantile(2 * a + a * b, 0.95) < found.high["response"] < 1.03 * found["response"]
    kept.save("kept.npz")
    first, again = (each.predict({"a": [1, 9], "b": 0.5}) for each in (kept, pf.load_surrogate("kept.npz")))
    assert first.to_dict() == again.to_dict() and first.outside.tolist() == [False, True]
    assert first["response"][0] == pytest.approx(2.5, abs=0.01)


@pytest.mark.slow
def test_arrays_from_a_store():
    def solve(a, b):
        return {"stress": 3 + a * np.linspace(0, 1, 50) + 0.1 * b**2, "mass": 10 + b, "steps": np.ones(2 + (a > 0))}

    problem = pf.Problem(VARIABLES, solve, checks="stress <= 6")
    stored_run(problem)
    kept = pf.learn(problem, store="runs", tracking=False)
    assert kept.outputs == ("stress", "mass", "max(steps)") and "length changes" in str(kept)
    found = kept.predict(a=1, b=1)
    assert found["stress"] == pytest.approx(solve(1, 1)["stress"][None], abs=0.02)
    assert kept.quantile(0.5)["stress"].shape == (50,) and kept.sobol()["mass"]["total"]["b"] > 0.97


def test_a_file_that_is_no_surrogate_is_neither_run_nor_replaced():
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    np.savez("trap.npz", pfail_surrogate=np.array([Trap()], dtype=object))
    for name in ("trap.npz", write("text.npz", "text"), "missing.npz"):
        with pytest.raises(pf.InputError, match="is no surrogate"):
            pf.load_surrogate(name)
    assert not Path("ran").exists()
    kept = pf.learn(NO_SOLVER, data=old_runs(lambda a, b: a + b, 10))
    with pytest.raises(pf.InputError, match="is there already"):
        kept.save("old.csv")
    for points, words in [({"a": 1}, "no value for 'b'"), ({"a": [1, 2], "b": [1, 2, 3]}, "different numbers")]:
        with pytest.raises(pf.InputError, match=words):
            kept.predict(points)
    with pytest.raises(pf.InputError, match="at least 8"):
        pf.learn(NO_SOLVER, data=old_runs(wavy, 5))


def test_a_budget_of_nothing_gives_an_unchecked_answer():
    problem, exact = NO_SOLVER.replace(target_beta=2), stats.norm.cdf(-6 / 5**0.5)
    result = pf.run(problem, budget=0, learn_from=old_runs(lambda a, b: 2 * a + b), seed=1)
    assert result.ci[0] < exact < result.ci[1] < 1.2 * exact
    assert (result.calls, result.stop, result.verdict) == (0, "unchecked", "cannot be confirmed")
    assert "Not checked" in str(result) and "Not checked" in pf.report(result).read_text()
    with pytest.raises(pf.InputError, match="There are 0"):
        stored_run(problem, budget=0)


@pytest.mark.slow
def test_the_command():
    stored_run(pf.load("linear"), store="pfail-runs")
    write("points.csv", "X2\n12\n90\n")
    found = cli_json("predict", "linear", "points.csv", "--quantile", "0.5", "--save", "kept.npz")
    assert found["mean"]["response"][0] == pytest.approx(12, abs=0.01) and found["outside"] == [False, True]
    assert found["quantiles"][0]["value"]["response"] == pytest.approx(10, abs=0.05)
    assert "1 of 2 points lie outside" in cli("predict", "kept.npz", "points.csv", "--sobol", "--csv", "out.csv").stdout
    assert Path("out.csv").read_text().startswith("X2,response,response_std,response_low,response_high,outside\n")
    _, [run] = mlflow_runs("pfail-runs", "linear")
    assert (run.data.metrics["earlier_calls"], run.data.metrics["calls"]) == (found["calls"], 0)
    page = pf.report(store="pfail-runs", tracking=False).read_text()
    for words in ("without it predicts it", "1 of 2 points lie outside", "Quantiles", "points.csv --quantile 0.5"):
        assert words in page


def test_with_no_new_call_each_check_has_its_own_pf():
    problem = pf.Problem(VARIABLES, {"x": "a", "y": "b"}, {"x": 3, "y": 3.3})
    stored_run(problem)
    checks = stored_run(problem, budget=0).details["checks"]
    assert [checks[name]["pf"] for name in "xy"] == pytest.approx(stats.norm.sf([3, 3.3]), rel=0.1)


def test_collapses_among_the_paid_calls_are_not_forgotten():
    problem = pf.Problem(VARIABLES, "a + 0 * sqrt(2.3 - b)", 3.5, on_failure="fail")
    stored_run(problem)
    alone = stored_run(problem, budget=0)
    assert alone.ci[0] < stats.norm.sf(2.3) < alone.ci[1] and "gave no answer" in alone.warnings[0]
    pf.learn(problem, store="runs", tracking=False).save("kept.npz")
    kept = pf.load_surrogate("kept.npz")
    assert kept.predict(a=0, b=[0, 2.7]).outside.tolist() == [False, True] and "leave out any collapse" in str(kept)


def test_a_table_says_which_runs_failed_and_in_which_units():
    rows = old_runs(lambda a, b: a + b, 12).read_text().splitlines()[1:]
    good = "".join(f"{row},ok\n" for row in rows)
    kept = pf.learn(
        NO_SOLVER, data=write("old.csv", f"a,b,response,status\n{good}3,3,0,diverged\n3,4,failed,\n1,1,,\n")
    )
    assert kept.calls == 12 and "failed in 2 more" in str(kept) and "poorly" not in str(kept)
    assert "poorly" in str(pf.learn(NO_SOLVER, data=write("old.csv", f"a,b,response,note\n{good}3,3,-9,wrong\n")))
    in_kn = NO_SOLVER.replace(units={"a": "kN/m²"})
    assert pf.learn(in_kn, data=write("old.csv", f"a [kN/m^2],b (m),response,status\n{good}")).calls == 12
    with pytest.raises(pf.InputError, match="has a in N, and the problem has it in kN"):
        pf.learn(in_kn, data=write("old.csv", f"a [N],b,response,status\n{good}"))
    assert pf.learn(in_kn, data=write("old.csv", f"a,b,response,status\n[kN/m2],m,-,\n{good}")).calls == 12
    with pytest.raises(pf.InputError, match="has a in N, and the problem has it in kN"):
        pf.learn(in_kn, data=write("old.csv", f"a,b,response,status\nN,m,mm,\n{good}"))


@pytest.mark.slow
def test_predictions_never_replace_their_inputs():
    text = old_runs(wavy).read_text()
    assert cli("predict", "linear", "points.csv", "--data", "old.csv", "--csv", "./old.csv").returncode == 2
    assert Path("old.csv").read_text() == text


@pytest.mark.parametrize("use", [pf.learn, lambda problem, data: pf.run(problem, budget=0, learn_from=data)])
def test_runs_at_another_value_of_a_constant_are_refused(use):
    problem = pf.Problem(VARIABLES | {"L": 1 / 3}, pf.ByHand(["a", "b", "L"]), 4)
    rows = old_runs(lambda a, b: a + b, 12).read_text().splitlines()[1:]
    good = "a,b,response,L\n" + "".join(f"{row},0.33333\n" for row in rows)
    use(problem, data=write("old.csv", f"{good}1,1,2,\n"))
    with pytest.raises(pf.InputError, match="row 14: L is 0.25, and the problem has the constant 0.333"):
        use(problem, data=write("old.csv", f"{good}1,1,2,0.25\n"))


def test_calls_that_do_not_span_a_distribution_say_so():
    def table(b):
        return write("old.csv", "a,b,response\n" + "".join(f"{x},{y},{x + y}\n" for x, y in zip(a, b, strict=True)))

    a, spread = np.random.default_rng(0).standard_normal((2, 30))
    assert "span" not in str(pf.learn(NO_SOLVER, data=table(spread)))
    narrow = pf.learn(NO_SOLVER, data=table(0.1 * spread))
    assert "of b's lies outside" in str(narrow) and narrow.sobol()["response"]["total"]["b"] > 0.4
    fixed = pf.learn(NO_SOLVER, data=table(0 * spread))
    for question in (fixed.sobol, lambda: fixed.quantile(0.9)):
        with pytest.raises(pf.InputError, match="none of the distribution of 'b'"):
            question()
    unchecked = pf.run(NO_SOLVER.replace(capacity=3), budget=0, learn_from="old.csv")
    assert any("100% of b's lies outside" in warning for warning in unchecked.warnings)


def test_no_argument_of_predict_is_dropped_and_no_export_replaces_the_surrogate():
    problem = pf.Problem({"x": pf.Normal(mean=0, std=1), "k": 2.0}, lambda x, k: x / k, 1)
    pf.run(problem, seed=1, store="runs", tracking=False)
    kept = pf.learn(problem, store="runs", tracking=False)
    with pytest.raises(pf.InputError, match="in one way"):
        kept.predict({"x": 1}, k=3)
    with pytest.raises(pf.InputError, match="'K' is not a variable"):
        kept.predict(x=1, K=3)
    kept.save("kept.npz")
    with pytest.raises(pf.InputError, match="looks like an input"):
        pf.export("runs", "kept.npz")
