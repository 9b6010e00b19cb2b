"""The failure probability of a structure, in few solver calls and with a true error bar.

The names here are the public interface. Each loads on first use, so that importing pfail costs almost nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pfail.core.version import __version__

_HOMES = {
    "core.errors": "PfailError InputError SolverError",
    "core.variables.families": (
        "Normal LogNormal Gumbel GumbelMin Weibull Frechet Gamma Beta Exponential Uniform Triangular SciPy"
    ),
    "core.variables.fitting": "fit",
    "core.variables.discrete": "Discrete",
    "core.variables.field": "Field",
    "core.variables.copula": "Copula",
    "core.evidence": "Measured Survived",
    "core.functions": "vectorized",
    "core.problem": "Problem",
    "core.result": "Result",
    "core.solver": "Solver Solution Fault",
    "core.surrogate": "Surrogate Fitted Observations",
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
    "estimators.adaptive.method": "Adaptive",
    "pipeline.export": "export",
    "pipeline.run": "run",
    "pipeline.tracking.sync": "sync",
    "experiments.ask": "ask",
    "experiments.catalogue": "load",
    "experiments.check": "check",
    "experiments.kept": "load_surrogate",
    "experiments.learn": "learn",
    "experiments.optimise": "optimise",
    "reports.figures": "plot",
    "experiments.papers.reproduce": "reproduce",
    "experiments.plan": "plan",
    "reports.report": "report",
    "files.starter": "init",
    "experiments.sensitivity": "sensitivity",
    "experiments.status": "status",
    "experiments.study": "study",
    "experiments.sweep": "sweep",
    "experiments.tell": "tell",
    "pipeline.tracking.ui": "ui",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = ["__version__", *_MODULES]

if TYPE_CHECKING:
    from pfail.core.errors import InputError as InputError
    from pfail.core.errors import PfailError as PfailError
    from pfail.core.errors import SolverError as SolverError
    from pfail.core.evidence import Measured as Measured
    from pfail.core.evidence import Survived as Survived
    from pfail.core.functions import vectorized as vectorized
    from pfail.core.problem import Problem as Problem
    from pfail.core.result import Result as Result
    from pfail.core.solver import Fault as Fault
    from pfail.core.solver import Solution as Solution
    from pfail.core.solver import Solver as Solver
    from pfail.core.surrogate import Fitted as Fitted
    from pfail.core.surrogate import Observations as Observations
    from pfail.core.surrogate import Surrogate as Surrogate
    from pfail.core.variables.copula import Copula as Copula
    from pfail.core.variables.discrete import Discrete as Discrete
    from pfail.core.variables.families import Beta as Beta
    from pfail.core.variables.families import Exponential as Exponential
    from pfail.core.variables.families import Frechet as Frechet
    from pfail.core.variables.families import Gamma as Gamma
    from pfail.core.variables.families import Gumbel as Gumbel
    from pfail.core.variables.families import GumbelMin as GumbelMin
    from pfail.core.variables.families import LogNormal as LogNormal
    from pfail.core.variables.families import Normal as Normal
    from pfail.core.variables.families import SciPy as SciPy
    from pfail.core.variables.families import Triangular as Triangular
    from pfail.core.variables.families import Uniform as Uniform
    from pfail.core.variables.families import Weibull as Weibull
    from pfail.core.variables.field import Field as Field
    from pfail.core.variables.fitting import fit as fit
    from pfail.estimators.adaptive.method import Adaptive as Adaptive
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
    from pfail.experiments.kept import load_surrogate as load_surrogate
    from pfail.experiments.learn import learn as learn
    from pfail.experiments.optimise import optimise as optimise
    from pfail.experiments.papers.reproduce import reproduce as reproduce
    from pfail.experiments.plan import plan as plan
    from pfail.experiments.sensitivity import sensitivity as sensitivity
    from pfail.experiments.status import status as status
    from pfail.experiments.study import study as study
    from pfail.experiments.sweep import sweep as sweep
    from pfail.experiments.tell import tell as tell
    from pfail.files.starter import init as init
    from pfail.pipeline.export import export as export
    from pfail.pipeline.run import run as run
    from pfail.pipeline.tracking.sync import sync as sync
    from pfail.pipeline.tracking.ui import ui as ui
    from pfail.reports.figures import plot as plot
    from pfail.reports.report import report as report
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
