"""Calls and accuracy of `pf.optimise`, the check included.

python benchmarks/design.py --seeds 20
python benchmarks/design.py --references    # the optima that have no published value

The true β of each design that is found comes from importance sampling on the formulas themselves, and is good to about
0.005.
"""

import argparse
import itertools
import time
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import optimize, stats
from scipy.special import ndtri

import pfail as pf
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.executor import Executor
from pfail.problem.limit_state import LimitState

FIRST_SEED = 4000  # the defaults were tuned on seeds under 100
SAMPLES = 2**16


def true_betas(problem: pf.Problem, design: dict[str, Any], beta: Any) -> dict[str, float]:
    """By sampling round the failures that a wide sample shows. It uses nothing of the optimiser."""
    problem = problem.varied({key: x for key, x in design.items() if not isinstance(x, str)})
    executor = Executor(problem, 1, None)
    evaluator, dim, found = Evaluator(problem, executor), problem.space.dim, {}
    evaluator._kept = 0
    state, noise = LimitState(problem, evaluator), stats.qmc.MultivariateNormalQMC(np.zeros(dim), rng=0).random(SAMPLES)
    wide = state.margins(2.2 * noise[:8192], trial=True)
    for name in beta if isinstance(beta, dict) else ["system"]:

        def fails(margins: Any, name: str = name) -> Any:
            return state.fails(margins) if name == "system" else ~(margins[:, problem.modes.index(name)] > 0)

        if not len(failed := 2.2 * noise[:8192][fails(wide)]):
            found[name] = np.inf
            continue
        centres = 0.9 * failed[np.argsort((failed**2).sum(axis=1))[:32]]
        u = noise + centres[np.random.default_rng(0).integers(len(centres), size=SAMPLES)]
        weights = 1 / np.exp(u @ centres.T - (centres**2).sum(axis=1) / 2).mean(axis=1)
        found[name] = float(-ndtri(min((weights * fails(state.margins(u, trial=True))).mean(), 1 - 1e-9)))
    executor.close()
    return found


def surpluses(case: Any, design: dict[str, Any]) -> Any:
    beta = case.asked["beta"]
    true = true_betas(case.problem, design, beta)
    return np.array([min(value, 9) - (beta[name] if isinstance(beta, dict) else beta) for name, value in true.items()])


def reference(name: str) -> str:
    """By COBYLA on those true β, from the design that pfail finds; for a catalogue, by trying every entry."""
    from design_problems import CASES

    from pfail.questions.optimise import design_problem_of

    case = CASES[name]
    brief, start = design_problem_of(case.problem, case.asked), pf.optimise(case.problem, **case.asked, seed=1).design
    variables = brief.variables
    if variables.choices:
        designs = map(np.array, itertools.product(*(range(len(each.options)) for each in variables.choices)))
        best = next(
            x for x in sorted(designs, key=brief.objective) if (surpluses(case, variables.values(x)) >= 0).all()
        )
    else:
        best = optimize.minimize(
            lambda x: brief.objective(x) / brief.spread,
            [each.share(start[each.name]) for each in variables.ranges],
            method="COBYLA",
            bounds=[(0, 1)] * variables.size,
            constraints={"type": "ineq", "fun": lambda x: np.r_[surpluses(case, variables.values(x)), brief.rooms(x)]},
            options={"rhobeg": 0.05, "tol": 1e-3, "maxiter": 400},
        ).x
        if surpluses(case, variables.values(best)).min() > 0.004:  # COBYLA stops short on a kink
            shrunk = optimize.brentq(
                lambda step: surpluses(case, variables.values(best - step)).min(), 0, 0.02, xtol=1e-5
            )
            best = best - shrunk
    return f"{name}: {brief.objective(best):.5g} at {variables.shown(best)}, {surpluses(case, variables.values(best))}"


def measure(name: str, seed: int) -> list[float]:
    from design_problems import CASES

    case, start = CASES[name], time.process_time()
    found = pf.optimise(case.problem, **case.asked, seed=seed)
    seconds, true = time.process_time() - start, surpluses(case, found.design)
    ends = [(own["beta_low"] or -np.inf, own["beta_high"] or np.inf, own["target"]) for own in found.targets.values()]
    covered = [low <= target + surplus <= high for (low, high, target), surplus in zip(ends, true, strict=True)]
    return [
        found.calls,
        found.objective / case.optimum - 1,
        true.min(),
        found.stop == "target",
        np.mean(covered),
        seconds,
    ]


def main() -> None:
    from design import measure, reference  # by this name, so that the workers import them too
    from design_problems import CASES

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--references", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with Parallel(options.jobs, batch_size=1) as parallel:
        if options.references:
            print(*parallel(map(delayed(reference), options.problems)), sep="\n")
            return
        print(
            "| Problem | Median calls | Most | Over the optimum | At most | Least surplus | Good "
            "| Confirmed | Covered | Seconds |"
        )
        print("| --- " * 10 + "|")
        for name in options.problems:
            seeds = range(options.first_seed, options.first_seed + options.seeds)
            calls, excess, surplus, confirmed, covered, seconds = np.array(
                parallel(delayed(measure)(name, seed) for seed in seeds)
            ).T
            good = (np.abs(excess) <= 0.01) & (surplus >= -0.05)
            print(
                f"| {name}{' (unseen)' if CASES[name].unseen else ''} | {np.median(calls):.0f} | {calls.max():.0f} "
                f"| {np.median(excess):.2%} | {excess.max():.2%} | {surplus.min():+.3f} | {good.sum()} of {len(good)} "
                f"| {confirmed.sum():.0f} | {covered.mean():.0%} | {np.median(seconds):.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
