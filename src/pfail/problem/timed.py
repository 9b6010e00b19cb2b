"""One call of a solver, wherever it runs. An error of the model's becomes a fault."""

import time
from collections.abc import Mapping

import numpy as np

from pfail.common.errors import PfailError
from pfail.common.types import Inputs
from pfail.problem.functions import fault_of
from pfail.problem.outputs import Stacked, as_arrays, require_storable
from pfail.problem.solver import Solution, Solver, count_points


def timed_solve(solver: Solver, inputs: Inputs, modes: int) -> tuple[Solution, float]:
    start, n = time.perf_counter(), count_points(inputs)
    try:
        solution = solver.solve(inputs)
        solution.values = np.asarray(solution.values, dtype=float).reshape(n, modes)
        if isinstance(solution.outputs, Mapping):
            solution.outputs = Stacked(as_arrays(solution.outputs, n), n)
        elif isinstance(solution.outputs, list):
            solution.outputs = [own and Stacked(as_arrays(own, None), 1)[0] for own in solution.outputs]
        require_storable(solution.outputs[0] if solution.outputs else None)
    except PfailError:
        raise
    except (Exception, SystemExit) as error:
        solution = Solution.failed(fault_of(error), n, modes)
    return solution, time.perf_counter() - start
