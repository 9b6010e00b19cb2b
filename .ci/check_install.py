"""Install pfail into a clean environment outside the checkout, and use it there.

python .ci/check_install.py            # from a wheel built here
python .ci/check_install.py git        # from this repository's git URL
python .ci/check_install.py wheel python3.13
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).absolute().parent.parent
UV = (sys.executable, "-m", "uv", "pip")


def main(source: str = "wheel", python: str = sys.executable) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: object, status: int = 0) -> str:
            done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
            if done.returncode != status:
                sys.exit(f"{command} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
            return done.stderr if status else done.stdout

        if source == "wheel":
            run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
        run(python, "-m", "venv", "--without-pip", "clean")
        programs = Path(folder, "clean", "Scripts" if os.name == "nt" else "bin")
        package = next(Path(folder).glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
        run(*UV, "install", "--python", programs / "python", package)
        result = json.loads(run(programs / "pfail", "run", "truss", "--seed", 1, "--json"))
        assert result["stop"] == "target" and not result["warnings"], result["warnings"]
        run(programs / "pfail", "init")
        run(programs / "pfail", "check", "problem.toml")
        run(programs / "pfail", "report")
        assert f"{result['pf']:.3e}" in Path(folder, "report.html").read_text(encoding="utf-8")
        assert "torch" not in run(*UV, "list", "--python", programs / "python").lower()
        for example in (ROOT / "examples").glob("*/problem.toml"):
            run(programs / "pfail", "init", "--example", example.parent.name)
            assert Path(folder, example.parent.name, example.name).read_bytes() == example.read_bytes()
        run(programs / "pfail", "run", "tie-rod/problem.toml", "--tracking", "off")
        needs = {
            "nn": ("run", "truss", "--set", "surrogate=nn"),
            "dask": ("run", "truss", "--scheduler", "tcp://127.0.0.1:1"),
            "slurm": ("run", "tie-rod/problem.toml", "--scheduler", "slurm"),
            "ui": ("ui",),
        }
        for extra, arguments in needs.items():
            assert f"pfail[{extra}]" in run(programs / "pfail", *arguments, status=2)
        print(f"The {source} install works on {run(programs / 'python', '--version').strip()}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
