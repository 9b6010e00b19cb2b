"""The failure probability of a structure, in few solver calls and with a true error bar.

The names here are the public interface. Each loads on first use, so that importing pfail costs almost nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pfail.core.version import __version__

_HOMES = {
    "core.errors": "PfailError InputError SolverError",
    "core.families": (
        "Normal LogNormal Gumbel GumbelMin Weibull Frechet Gamma Beta Exponential Uniform Triangular SciPy"
    ),
    "core.fitting": "fit",
    "core.functions": "vectorized",
    "core.problem": "Problem",
    "core.result": "Result",
    "core.solver": "Solver Solution Fault",
    "estimators.form": "FORM",
    "estimators.importance": "ImportanceSampling",
    "estimators.line": "LineSampling",
    "estimators.monte_carlo": "MonteCarlo",
    "estimators.separable": "SMC ImpSMC",
    "estimators.sis": "SIS",
    "estimators.sorm": "SORM",
    "estimators.subset": "Subset",
    "solvers.by_hand": "ByHand",
    "solvers.calculix.solver": "CalculiX",
    "solvers.command": "Command",
    "solvers.laminate": "Laminate",
    "solvers.python": "PythonFile",
    "solvers.truss": "Truss",
    "solvers.umbridge": "UMBridge",
    "pipeline.adaptive.method": "Adaptive",
    "pipeline.export": "export",
    "pipeline.run": "run",
    "pipeline.tracking": "sync",
    "experiments.ask": "ask",
    "experiments.catalogue": "load",
    "experiments.check": "check",
    "experiments.figures": "plot",
    "experiments.papers.reproduce": "reproduce",
    "experiments.plan": "plan",
    "experiments.report": "report",
    "experiments.starter": "init",
    "experiments.status": "status",
    "experiments.study": "study",
    "experiments.sweep": "sweep",
    "experiments.tell": "tell",
    "experiments.ui": "ui",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = ["__version__", *_MODULES]

if TYPE_CHECKING:
    from pfail.core.errors import InputError as InputError
    from pfail.core.errors import PfailError as PfailError
    from pfail.core.errors import SolverError as SolverError
    from pfail.core.families import Beta as Beta
    from pfail.core.families import Exponential as Exponential
    from pfail.core.families import Frechet as Frechet
    from pfail.core.families import Gamma as Gamma
    from pfail.core.families import Gumbel as Gumbel
    from pfail.core.families import GumbelMin as GumbelMin
    from pfail.core.families import LogNormal as LogNormal
    from pfail.core.families import Normal as Normal
    from pfail.core.families import SciPy as SciPy
    from pfail.core.families import Triangular as Triangular
    from pfail.core.families import Uniform as Uniform
    from pfail.core.families import Weibull as Weibull
    from pfail.core.fitting import fit as fit
    from pfail.core.functions import vectorized as vectorized
    from pfail.core.problem import Problem as Problem
    from pfail.core.result import Result as Result
    from pfail.core.solver import Fault as Fault
    from pfail.core.solver import Solution as Solution
    from pfail.core.solver import Solver as Solver
    from pfail.estimators.form import FORM as FORM
    from pfail.estimators.importance import ImportanceSampling as ImportanceSampling
    from pfail.estimators.line import LineSampling as LineSampling
    from pfail.estimators.monte_carlo import MonteCarlo as MonteCarlo
    from pfail.estimators.separable import SMC as SMC
    from pfail.estimators.separable import ImpSMC as ImpSMC
    from pfail.estimators.sis import SIS as SIS
    from pfail.estimators.sorm import SORM as SORM
    from pfail.estimators.subset import Subset as Subset
    from pfail.experiments.ask import ask as ask
    from pfail.experiments.catalogue import load as load
    from pfail.experiments.check import check as check
    from pfail.experiments.figures import plot as plot
    from pfail.experiments.papers.reproduce import reproduce as reproduce
    from pfail.experiments.plan import plan as plan
    from pfail.experiments.report import report as report
    from pfail.experiments.starter import init as init
    from pfail.experiments.status import status as status
    from pfail.experiments.study import study as study
    from pfail.experiments.sweep import sweep as sweep
    from pfail.experiments.tell import tell as tell
    from pfail.experiments.ui import ui as ui
    from pfail.pipeline.adaptive.method import Adaptive as Adaptive
    from pfail.pipeline.export import export as export
    from pfail.pipeline.run import run as run
    from pfail.pipeline.tracking import sync as sync
    from pfail.solvers.by_hand import ByHand as ByHand
    from pfail.solvers.calculix.solver import CalculiX as CalculiX
    from pfail.solvers.command import Command as Command
    from pfail.solvers.laminate import Laminate as Laminate
    from pfail.solvers.python import PythonFile as PythonFile
    from pfail.solvers.truss import Truss as Truss
    from pfail.solvers.umbridge import UMBridge as UMBridge


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'pfail' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"pfail.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
