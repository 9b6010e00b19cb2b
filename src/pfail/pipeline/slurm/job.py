"""What a job runs, given its call's folder."""

import os
import re
import sys
import tempfile
import time
from pathlib import Path

from pfail.common.errors import PfailError
from pfail.pipeline.slurm.folders import JobFolder

_FROM_OUTSIDE = re.compile(
    r"SIGKILL|SIGTERM|exit status (137|143)\b|MemoryError|bad_alloc|out of memory|oom-kill", re.I
)
_GRACE = 2.0  # seconds; Slurm may end the solver a moment before it ends this process


def main(path: Path) -> None:
    folder = JobFolder(path)
    if not folder.claim(os.environ["SLURM_JOB_ID"]):
        return
    if int(os.environ.get("SLURM_JOB_NUM_NODES", 1)) > 1:  # every node must see the solver's files
        tempfile.tempdir = str(path)
    from pfail.problem.timed import timed_solve

    solver, inputs, modes = folder.call()
    try:
        solution, seconds = timed_solve(solver, inputs, modes)
    except PfailError as error:
        sys.exit(str(error))
    for fault in solution.faults.values():
        if _FROM_OUTSIDE.search(fault.message) and not fault.timed_out:
            sys.exit(f"The solver was ended from outside, as for want of memory: {fault.message}")
    if solution.faults:
        time.sleep(_GRACE)
    folder.give((solution, seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
