"""Install what the tests need and pip would get wrong: PyTorch's CPU build, solvers, a browser and a C compiler."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

TORCH = "2.13.0"
PIP = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
PROGRAMS = {"ccx": "calculix-ccx", "chromium": "chromium", "cc": "gcc libc6-dev", "gmsh": "gmsh"}
FROM_CONDA_FORGE = {"mystran": "mystran", "OpenSees": "opensees"}
SOLVERS = Path(__file__).absolute().parent.parent / ".venv-solvers"


def install_torch() -> None:
    """On Linux the default build brings several GB of CUDA libraries. Elsewhere it is the CPU build already."""
    if importlib.util.find_spec("torch") or sys.platform != "linux":
        return
    extra = ["--extra-index-url", os.environ["TORCH_INDEX"]] if os.environ.get("TORCH_INDEX") else []
    if subprocess.run([*PIP, *extra, f"torch=={TORCH}+cpu"], capture_output=True).returncode:
        print("pip has no CPU build of PyTorch on offer, so it takes the default one. Set TORCH_INDEX to avoid that.")


def install_programs() -> None:
    missing = [name for program, names in PROGRAMS.items() if not shutil.which(program) for name in names.split()]
    if not missing:
        return
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    if not shutil.which("apt-get") or not (is_root or shutil.which("sudo")):
        sys.exit(f"The tests need the programs {', '.join(PROGRAMS)}. Install them, then run make test again.")
    apt = [*([] if is_root else ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt, "update"], check=True)
    subprocess.run([*apt, "install", "-y", "--no-install-recommends", *missing], check=True, stdout=subprocess.DEVNULL)


def install_solvers() -> None:
    """Debian has neither. The tests look for them in their own folders too."""
    for program, package in FROM_CONDA_FORGE.items():
        if shutil.which(program) or (SOLVERS / package / "bin" / program).exists():
            continue
        conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
        if not conda:
            sys.exit(f"The tests need {program}, from conda-forge. Install it or micromamba, then run make test again.")
        create = [conda, "create", "--yes", "--quiet", "--prefix", SOLVERS / package, "--override-channels"]
        subprocess.run([*create, "--channel", "conda-forge", package], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    {"torch": install_torch, "programs": install_programs, "solvers": install_solvers}[sys.argv[1]]()
