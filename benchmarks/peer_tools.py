"""OpenTURNS and Pystra on pfail's built-in and structural problems. Each runner gives (pf, interval or None, calls)."""

from typing import Any

import numpy as np
import openturns as ot
import openturns.experimental as otx
import pystra
from nonlinear.catalogue import MODELS
from structures import formulas  # noqa: F401
from structures.structure import STRUCTURES

import pfail as pf
from pfail.experiments.catalogue import PLATE

Outcome = tuple[float, tuple[float, float] | None, int]
ot.Log.Show(ot.Log.NONE)
ot.TBB.Disable()


class Model:
    """A problem as one counted, vectorised limit state of physical values."""

    def __init__(self, name: str) -> None:
        self.name, self.calls = name, 0
        self.problem = (STRUCTURES | MODELS)[name].with_peak() if name in STRUCTURES | MODELS else pf.load(name)
        space = self.problem.space
        self.laws = [space.variables[name] for name in space.columns for _ in space.labels_of(name)]

    def __call__(self, x: Any) -> Any:
        x, problem = np.asarray(x), self.problem
        self.calls += len(x)
        values = {name: np.full(len(x), law) for name, law in problem.variables.items() if isinstance(law, float)}
        for name, columns in problem.space.columns.items():
            values[name] = x[:, columns] if problem.variables[name].size else x[:, columns.start]
        s = problem.solver.solve({name: values[name] for name in problem.response_inputs}).values
        if problem.is_limit_state:
            return s
        return (problem.capacity.solve({name: values[name] for name in problem.capacity_inputs}).values - s) / self.unit

    @property
    def unit(self) -> float:
        """The peers' tolerances are absolute, so they get a limit state of about unit size."""
        return {"truss": 0.01, "truss-10": 0.01, "plate-lrvf": 1e-3}.get(self.name, 1.0)


def plate_formula() -> Any:
    """The plate as a symbolic function, which is OpenTURNS's fastest kind."""
    d = np.array([PLATE.stiffness(*moduli, 0.0)[3:, 3:] for moduli in np.eye(3) + 1e-300])
    a, b, g = d[:, 0, 0] + 2 * d[:, 0, 1] + 4 * d[:, 2, 2] + d[:, 1, 1]
    coupled = 0.075**4 / np.pi**4 / PLATE.deflection(2.0, 1.0, 0.0, 1.0, 0.075)
    c = coupled / 2 - 2 * a - b
    # Scaled up, since its symbolic derivatives take very small constants for zero.
    a, b, c, g = (f"{1e12 * x:.15f}" for x in (a, b, c, g))
    bending = f"(({a}*E1 + ({b} + {c}*nu)*E2) / (1 - nu*nu*E2/E1) + {g}*G)"
    return ot.SymbolicFunction(["E1", "E2", "G", "nu", "L", "q", "w"], [f"1000*w - {1e15 / np.pi**4}*q*L^4/{bending}"])


def _marginal(law: Any) -> Any:
    mean, std = law.moments
    if isinstance(law, pf.LogNormal):
        return ot.LogNormalMuSigma(mean, std).getDistribution()
    if isinstance(law, pf.Gumbel):
        return ot.GumbelMuSigma(mean, std).getDistribution()
    return ot.Uniform(mean - 3**0.5 * std, mean + 3**0.5 * std) if isinstance(law, pf.Uniform) else ot.Normal(mean, std)


class OpenTurns:
    def __init__(self, name: str, symbolic: bool = False) -> None:
        self.model = Model(name)
        self.inputs = ot.JointDistribution([_marginal(law) for law in self.model.laws])
        self.dim = self.inputs.getDimension()
        self.function = plate_formula() if symbolic else ot.PythonFunction(self.dim, 1, func_sample=self.model)
        if not symbolic:  # forward differences on each variable's own scale take the fewest calls
            steps = np.array(self.inputs.getStandardDeviation()) * 1e-4
            self.function.setGradient(ot.NonCenteredFiniteDifferenceGradient(steps, self.function.getEvaluation()))
        vector = ot.CompositeRandomVector(self.function, ot.RandomVector(self.inputs))
        self.event = ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0)

    def design_point(self) -> Any:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(self.inputs.getMean())
        for tolerance in ("Absolute", "Relative", "Residual", "Constraint"):
            getattr(solver, f"setMaximum{tolerance}Error")(1e-2)
        form = ot.FORM(solver, self.event)
        form.run()
        return form.getResult()

    def simulate(self, algorithm: Any, block: int, blocks: int, cov: float) -> Outcome:
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(blocks)
        algorithm.setMaximumCoefficientOfVariation(cov)
        algorithm.run()
        result = algorithm.getResult()
        estimate, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
        return estimate, (estimate - half, estimate + half), self.model.calls

    def form(self) -> Outcome:
        return self.design_point().getEventProbability(), None, self.model.calls

    def monte_carlo(self, n: int) -> Outcome:
        return self.simulate(
            ot.ProbabilitySimulationAlgorithm(self.event, ot.MonteCarloExperiment()), 10_000, n // 10_000, 0
        )

    def importance(self, n: int | None = None) -> Outcome:
        proposal = ot.Normal(self.design_point().getStandardSpaceDesignPoint(), [1.0] * self.dim)
        algorithm = ot.ProbabilitySimulationAlgorithm(
            ot.StandardEvent(self.event), ot.ImportanceSamplingExperiment(proposal)
        )
        return self.simulate(algorithm, *((n, 1, 0) if n else (50, 2000, 0.05)))

    def subset(self, n: int) -> Outcome:
        algorithm = ot.SubsetSampling(self.event)
        algorithm.setConditionalProbability(0.1)
        return self.simulate(algorithm, n // 10, 10, 0)

    def line(self, n: int | None = None) -> Outcome:
        direction = self.design_point().getStandardSpaceDesignPoint()
        algorithm = ot.LineSampling(self.event, direction, ot.RiskyAndFast(ot.Brent(1e-2, 1e-2, 1e-2, 20)))
        algorithm.setSearchOppositeDirection(False)
        algorithm.setAdaptiveImportantDirection(False)
        return self.simulate(algorithm, *((n, 1, 0) if n else (5, 2000, 0.05)))

    def active_learning(self) -> Outcome:
        """Matérn 5/2 kriging from 20 wide points, in standard space, enriched by the U function on subset samples."""
        event = ot.StandardEvent(self.event)
        design = ot.LHSExperiment(ot.Normal([0.0] * self.dim, [2.0] * self.dim), 20).generate()
        trend = ot.ConstantBasisFactory if self.model.name == "four-branch" else ot.LinearBasisFactory
        fitter = ot.GaussianProcessFitter(
            design,
            event.getFunction()(design),
            ot.MaternModel([5.0] * self.dim, 2.5),
            trend(self.dim).build(),
        )
        simulation = ot.SubsetSampling(event)
        is_quick = self.dim < 10 and self.model.name not in STRUCTURES | MODELS
        simulation.setBlockSize(2000 if is_quick else 500)  # the others would take many minutes a run
        simulation.setMaximumCoefficientOfVariation(0)
        simulation.setMaximumOuterSampling(10)
        algorithm = otx.ActiveLearningReliabilityAlgorithm(fitter, simulation, otx.ActiveLearningUFunction(0.0, 2.0))
        algorithm.setConvergenceCriterion(algorithm.PROBABILITY_UNCERTAINTY)
        algorithm.setConvergenceCriterionThreshold(0.2)  # ±2 standard deviations: like a CoV of 5%
        algorithm.setSimulationAlgorithmSeed(int(ot.RandomGenerator.IntegerGenerate(1, 10**6)[0]))
        algorithm.setMaximumIterations(100 if self.dim < 10 else 70)
        algorithm.run()
        result = algorithm.getResult()
        interval = result.getProbabilityConfidenceInterval()
        return (
            result.getProbabilityEstimate(),
            (interval.getLowerBound()[0], interval.getUpperBound()[0]),
            self.model.calls,
        )


class Pystra:
    def __init__(self, name: str) -> None:
        self.model, variables = Model(name), pystra.StochasticModel()
        kinds = {
            pf.Normal: pystra.Normal,
            pf.LogNormal: pystra.Lognormal,
            pf.Gumbel: pystra.Gumbel,
            pf.Uniform: pystra.Uniform,
        }
        for i, law in enumerate(self.model.laws):
            variables.addVariable(kinds[type(law)](f"x{i}", *law.moments))
        self.options = pystra.AnalysisOptions()
        self.options.setPrintOutput(False)
        limit_state = pystra.LimitState(
            lambda **x: self.model(np.column_stack([np.ravel(column) for column in x.values()]))[:, 0]
        )
        self._given = {"analysis_options": self.options, "limit_state": limit_state, "stochastic_model": variables}

    def monte_carlo(self, n: int) -> Outcome:
        self.options.setSamples(n)
        self.options.setBlockSize(10_000)
        self.options.target_cov = 0
        (analysis := pystra.CrudeMonteCarlo(**self._given)).run()
        return float(analysis.getFailure()), None, self.model.calls

    def importance(self) -> Outcome:
        self.options.setSamples(100_000)
        self.options.setBlockSize(50)
        (analysis := pystra.ImportanceSampling(**self._given)).run()
        estimate, cov = float(np.ravel(analysis.getFailure())[0]), analysis.cov_q_bar[analysis.k - 1]
        return estimate, (estimate * (1 - 1.96 * cov), estimate * (1 + 1.96 * cov)), self.model.calls
