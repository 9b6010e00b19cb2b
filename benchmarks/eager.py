"""How busy 8 workers are, with and without --eager, when calls take from 0.05 to 5 s.

python benchmarks/eager.py truss-10,truss --seeds 3
python benchmarks/eager.py truss --dask
"""

import argparse
import contextlib
import time
import zlib

import numpy as np
from joblib import Parallel, delayed

import pfail as pf

WORKERS, QUICKEST, SLOWEST = 8, 0.05, 5.0


class Uneven(pf.Solver):
    """A built-in response that sleeps for a time which is log-uniform, and fixed by the point."""

    in_process = False

    def __init__(self, problem: pf.Problem) -> None:
        self.solver, self.inputs = problem.solver, tuple(problem.response_inputs)

    def fingerprint(self) -> str:
        return "uneven"

    def solve(self, inputs):
        share = zlib.crc32(b"".join(x.tobytes() for x in inputs.values())) / 2**32
        time.sleep(QUICKEST * (SLOWEST / QUICKEST) ** share)
        return self.solver.solve(inputs)


def measure(name: str, seed: int, eager: bool, dask: bool) -> tuple[int, float, float]:
    problem = pf.load(name)
    pf.run(problem, budget=40, seed=0)  # loading the libraries is no part of a long run
    problem = problem.replace(**{"limit_state" if problem.is_limit_state else "response": Uneven(problem)})
    with contextlib.ExitStack() as stack:
        workers = WORKERS
        if dask:
            from distributed import Client

            options = {"n_workers": 2, "threads_per_worker": WORKERS // 2, "dashboard_address": None}
            workers = stack.enter_context(Client(host="127.0.0.1", **options))
            workers.run(pf.load, name)
        start = time.perf_counter()
        result = pf.run(problem, seed=seed, workers=workers, eager=eager)
        seconds = time.perf_counter() - start
    return result.calls, seconds, result.solver_seconds / (WORKERS * seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", default="plate-hrvf,damper,truss-10,truss")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--dask", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print("| Problem | Calls | With eager | Seconds | With eager | Busy | With eager |\n" + "| --- " * 7 + "|")
    for name in options.problems.split(","):
        seeds = range(2000, 2000 + options.seeds)
        plain, eager = (
            np.median(Parallel(options.jobs)(delayed(measure)(name, seed, flag, options.dask) for seed in seeds), 0)
            for flag in (False, True)
        )
        cells = (f"{row[k]:{form}}" for k, form in enumerate((".0f", ".0f", ".0%")) for row in (plain, eager))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
