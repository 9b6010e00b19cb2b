"""Whether the tests notice a spoilt error bar. Each fault is put into a copy of the source, and must fail a test.

python benchmarks/mutations.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PARTS, WHOLE = "tests/estimators/test_adaptive_parts.py", "tests/estimators/test_adaptive.py"
# A file of the adaptive method, a text in it, and what replaces that.
MUTATIONS = {
    "an interval three times wider": ("control_variate", "interval(pf, variance,", "interval(pf, 9 * variance,"),
    "an interval three times narrower": ("control_variate", "interval(pf, variance,", "interval(pf, variance / 9,"),
    "no surrogate variance": ("control_variate", '"surrogate": surrogate_part', '"surrogate": 0'),
    "no pool variance": ("control_variate", '"pool": pool_part', '"pool": 0'),
    "no capacity variance": ("control_variate", "float(now.capacity_variance[j]) *", "0 *"),
    "no capacity variance from the curve": ("acquisition", "return variance, curve.level", "return 0, curve.level"),
    "no search": ("search", "if not is_explored:", "if False:"),
    "no warning of unexplained failures": ("run", "estimate.warnings.append(UNEXPLAINED)", "pass"),
    "no warning that no failure was found": ("run", "warnings=[NO_FAILURE + advice]", "warnings=[]"),
}


def first_failure(file: str, old: str, new: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "src/pfail", Path(folder) / "pfail")
        path = Path(folder) / f"pfail/estimators/adaptive/{file}.py"
        assert old in path.read_text(), f"{file} no longer has {old}"
        path.write_text(path.read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-rf", PARTS, WHOLE]
        said = subprocess.run(
            command, cwd=ROOT, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True
        )
    return next((line.split("::")[1].split()[0] for line in said.stdout.splitlines() if line.startswith("FAILED")), "")


if __name__ == "__main__":
    failures = []
    for name, mutation in MUTATIONS.items():
        failures.append(first_failure(*mutation))
        print(f"{name}: {failures[-1] or 'NOT NOTICED'}", flush=True)
    sys.exit(not all(failures))
