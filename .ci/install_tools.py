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
SLURM = {"slurmctld": "slurmctld", "slurmd": "slurmd", "sbatch": "slurm-client"}
WINE = {"wine": "wine wine64"}
FROM_CONDA_FORGE = {"mystran": "mystran", "OpenSees": "opensees"}
SOLVERS = Path(__file__).absolute().parent.parent / ".venv-solvers"


def install_torch() -> None:
    """On Linux the default build brings several GB of CUDA libraries. Elsewhere it is the CPU build already."""
    if importlib.util.find_spec("torch") or sys.platform != "linux":
        return
    extra = ["--extra-index-url", os.environ["TORCH_INDEX"]] if os.environ.get("TORCH_INDEX") else []
    if subprocess.run([*PIP, *extra, f"torch=={TORCH}+cpu"], capture_output=True).returncode:
        print("pip has no CPU build of PyTorch on offer, so it takes the default one. Set TORCH_INDEX to avoid that.")


def install_programs(programs: dict[str, str] = PROGRAMS) -> None:
    """They are Debian's packages, by the program that shows that they are there."""
    path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
    missing = [name for own, names in programs.items() if not shutil.which(own, path=path) for name in names.split()]
    if not missing:
        return
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    if not shutil.which("apt-get") or not (is_root or shutil.which("sudo")):
        sys.exit(f"The tests need the programs {', '.join(programs)}. Install them, then run this again.")
    apt = [*([] if is_root else ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt, "update"], check=True)
    subprocess.run([*apt, "install", "-y", "--no-install-recommends", *missing], check=True, stdout=subprocess.DEVNULL)


def install_solvers() -> None:
    """Debian has neither. The tests look for them in their own folders too."""
    for program, package in FROM_CONDA_FORGE.items():
        if shutil.which(program) or (SOLVERS / package / "bin" / program).exists():
            continue
        conda_create(SOLVERS / package, package)


def install_packages() -> None:
    subprocess.run([*PIP, "--editable", f"{SOLVERS.parent}[nn,ui,dask,slurm,test]"], check=True)


def conda_create(folder: Path, *wanted: str) -> None:
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if not conda:
        sys.exit(f"The tests need {wanted[-1]}, from conda-forge. Install micromamba, then run this again.")
    create = [conda, "create", "--yes", "--quiet", "--prefix", folder, "--override-channels"]
    subprocess.run([*create, "--channel", "conda-forge", *wanted], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    parts = {"torch": install_torch, "programs": install_programs, "solvers": install_solvers}
    parts["packages"] = install_packages
    parts["slurm"] = lambda: install_programs(SLURM)
    parts["wine"] = lambda: install_programs(WINE)
    for part in sys.argv[1:]:
        parts[part]()
