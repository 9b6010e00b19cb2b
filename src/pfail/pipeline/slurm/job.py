"""What a job runs, given its call's folder."""

import os
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

from pfail.common.errors import PfailError
from pfail.identity import dependencies
from pfail.pipeline.slurm.folders import HAS_SET_UP, JobFolder
from pfail.problem.solver import parts_of

_FROM_OUTSIDE = re.compile(
    r"SIGKILL|SIGTERM|exit status (137|143)\b|MemoryError|bad_alloc|out of memory|oom-kill", re.I
)
_IN_A_SCRIPT = re.compile(
    rb"^(.*: line \d+: +\d+ )?Killed\b|^srun: error: Unable to|^slurmstepd: error:.*oom.kill", re.M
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
        logs = b"\n".join(fault.files.values())
        said = _IN_A_SCRIPT.search(logs)
        if (said or _FROM_OUTSIDE.search(fault.message)) and not fault.timed_out:
            words = logs[said.start() :].splitlines()[0].decode(errors="replace") if said else fault.message
            sys.exit(f"The solver was ended from outside, as for want of memory, or Slurm did not start it: {words}")
    if os.environ.get(HAS_SET_UP):  # a program that only those lines put on the PATH is part of the model too
        programs = filter(None, (shutil.which(name) for part in parts_of(solver) for name in part.programs()))
        names = [f"{dependencies.FILE}:{path}" for path in programs if os.path.isabs(path)]
        solution.footprint.read |= {name: dependencies.current(name) for name in names}
    if solution.faults:
        time.sleep(_GRACE)
    folder.give((solution, seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
