"""Methods × settings × seeds on one problem, compared by error and cost."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pfail.common.errors import InputError, real, suggest, whole
from pfail.core.estimator import Estimator
from pfail.core.result import Result
from pfail.core.verdict import Doubt, Verdict, barring, has_estimate, interval_of
from pfail.experiments.catalogue import CATALOGUE
from pfail.experiments.repeats import run_all
from pfail.identity.objects import fingerprint
from pfail.pipeline.methods import METHODS, as_method, setting_names
from pfail.pipeline.recipe import changed_settings, in_python, recipe
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem
from pfail.pipeline.session import Session
from pfail.problem.keys import model_identity, problem_key
from pfail.problem.problem import Problem
from pfail.questions.experiment import Experiment, Publisher, about_methods
from pfail.questions.tables import COUNT, GENERAL, PERCENT, SCIENTIFIC, SIGNED_PERCENT, Table

MAX_REPEATS = 1_000_000
_RESAMPLES, _FEWEST_TO_RESAMPLE, _CLEAR = 400, 5, 0.95


@dataclass(frozen=True, kw_only=True)
class Study(Experiment):
    """`results` has a summary for each method and setting. A cost is in solver calls."""

    kind: ClassVar[str] = "study"
    results: list[dict[str, Any]]
    reference: float | None
    cost_ratio: float | None = None

    @property
    def winner(self) -> dict[str, Any]:
        return max(self.results, key=lambda row: row["figure_of_merit"] or 0)

    def answer(self, verdict: Verdict) -> str:
        return "" if barring(verdict.doubts) else self._of_the_winner()

    def _of_the_winner(self) -> str:
        best = self.winner
        if not best["figure_of_merit"]:
            return ""
        return (
            f"The most accuracy for its cost came from '{best['label']}': "
            f"{'an error' if self.reference else 'a scatter'} of {best['rms_error']:.1%} for "
            f"{best['calls']:,.0f} calls."
        )

    def table(self) -> Table:
        columns = [
            ("label", "Method", ""),
            ("pf", "Mean Pf", SCIENTIFIC),
            ("bias", "Bias", SIGNED_PERCENT),
            ("real_cov", "Real CoV", PERCENT),
            ("predicted_cov", "Own CoV", PERCENT),
            ("coverage", "Covered", ".0%"),
            *([("unfinished", "Not converged", COUNT)] if any(row["unfinished"] for row in self.results) else []),
            ("calls", "Calls", COUNT),
            ("cost", "Cost", COUNT),
            ("figure_of_merit", "Merit", GENERAL),
        ]
        return Table(columns, self.results)

    def remarks(self) -> list[str]:
        against = f"against Pf = {self.reference:.4g}" if self.reference else "not shown, since no reference was given"
        best = self.winner
        remarks = list(filter(None, [self._of_the_winner()]))
        if remarks and best.get("chance_to_win") is not None:
            chance = best["chance_to_win"]
            sureness = "So it is a clear winner." if chance >= _CLEAR else "That is no clear win. More seeds may tell."
            remarks.append(f"When the seeds are resampled, it wins {chance:.0%} of the time. {sureness}")
        elif remarks and len(self.results) > 1 and best["seeds"] < _FEWEST_TO_RESAMPLE:
            remarks.append("So few seeds cannot tell whether that is luck.")
        if remarks and "command" in best:
            remarks.append(f"Run it with: {best['command']}")
        if not self.reference and remarks:
            remarks.append("That is judged by scatter alone, so a method that is always off by as much looks good.")
        if self.cost_ratio:
            remarks.append(f"A cost is in solver calls, with {self.cost_ratio:g} capacity samples for one call.")
        elif most := max(row["capacity_samples"] for row in self.results):
            remarks.append(
                f"Capacity samples, up to {most:,.0f} a run, were taken as free, which can decide the winner. "
                "Price them with --cost-ratio."
            )
        return [*remarks, f"{best['seeds']} seeds. Bias and coverage are {against}. Merit is 1 / (error^2 x cost)."]

    def verdict(self, target_beta: float | None) -> Verdict:
        doubts = [
            Doubt("Not converged", f"{row['unfinished']} of {row['seeds']} runs of '{row['label']}' did not converge.")
            for row in self.results
            if row["unfinished"]
        ]
        doubts += [
            Doubt("No error bar", f"'{row['label']}' gave none.", False)
            for row in self.results
            if row["predicted_cov"] is None
        ]
        doubts += [
            Doubt("Failed calls", f"The solver gave no answer in {count:,} calls of '{row['label']}'.", False)
            for row in self.results
            if (count := row.get("failed_calls"))
        ]
        return about_methods("A study compares methods", doubts, target_beta)

    def question(self) -> object:
        return [row["label"] for row in self.results]

    def metrics(self) -> dict[str, float | None]:
        each: dict[str, float | None] = {
            f"{i + 1}-{row['method']}/{key}": x
            for i, row in enumerate(self.results)
            for key, x in row.items()
            if isinstance(x, float)
        }
        return {**each, "solver_runs": self.solver_runs}


def study(
    problem: Problem,
    methods: Sequence[str | Estimator] | str | Estimator = ("adaptive",),
    *,
    seeds: int | Sequence[int] = 20,
    settings: Mapping[str, Any] | None = None,
    cov: float | None = None,
    budget: int | str | None = None,
    reference: float | None = None,
    cost_ratio: float | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
) -> Study:
    """Repeat each method over seeds. With a store, the same call again takes up where it stopped.

    Args:
        seeds: how many, counted from 1, or the seeds themselves.
        settings: values to try by name, as {"ratio": [1, 10, 100]}. Each goes to the methods that have it.
        cov: the target of the methods that have no fixed size.
        reference: the true Pf; a built-in problem has its own.
        cost_ratio: how many capacity samples cost as much as one call. With none, they are free.
        workers: how many repeats run at once; or a Dask client, over which each repeat's calls are spread.
    """
    variants = _variants([methods] if isinstance(methods, str | Estimator) else methods, settings or {})
    seeds = (
        list(seeds)
        if isinstance(seeds, Sequence | np.ndarray)
        else list(range(1, 1 + whole("seeds", seeds, 1, MAX_REPEATS)))
    )
    if not 0 < len(seeds) * len(variants) <= MAX_REPEATS:
        raise InputError(f"A study takes from 1 to {MAX_REPEATS:,} repeats, not {len(seeds) * len(variants):,}.")
    if cov is not None and all(method.fixed_size for method in variants.values()):
        raise InputError("Every method here has a fixed size, so none can aim at a cov. Leave out cov or n.")
    if reference is None and checked_problem(problem).source in CATALOGUE:
        reference = CATALOGUE[str(problem.source)].reference
    reference = None if reference is None else real("reference", reference, 0, 1)
    cost_ratio = None if cost_ratio is None else real("cost_ratio", cost_ratio, 0)
    repeats = [
        (label, Request(method, None if method.fixed_size else cov, budget, seed))
        for label, method in variants.items()
        for seed in seeds
    ]
    command = _recipe(
        checked_problem(problem),
        variants,
        list(map(int, seeds)),
        {"cov": cov, "budget": budget, "reference": reference, "cost_ratio": cost_ratio},
    )
    with (
        Session(checked_problem(problem), workers, store, tracking) as session,
        Publisher(session, problem) as publisher,
    ):
        opened = session.opened(problem)
        model = session.model_of(opened)
        stated = problem_key(opened, model.name if model else model_identity(opened).key)
        name = fingerprint("study", stated, list(variants), seeds, cov, budget, cost_ratio, reference)[:16]
        shown = {"methods": ", ".join(variants), "seeds": len(seeds), "cov": cov, "budget": budget}
        publisher.start(name, f"study of {shown['methods']}", command, shown)
        groups: dict[str, list[Result]] = {label: [] for label in variants}
        for (label, request), result in zip(
            repeats, run_all(session, problem, [request for _, request in repeats], name), strict=True
        ):
            if session.tracker:
                params = {"method": result.method, "variant": label, "seed": result.seed, **request.method.settings()}
                session.tracker.log_result(
                    result, name, f"{label}, seed {result.seed}", params, "", problem.target_beta
                )
            groups[label].append(replace(result, details={"cost": result.details.get("cost", result.calls)}))
        summaries = [
            _summary(label, variants[label], results, reference, cost_ratio or math.inf)
            for label, results in groups.items()
        ]
        chances = _chances_to_win(summaries, list(groups.values()), reference)
        for row, method, chance in zip(summaries, variants.values(), chances, strict=True):
            options = {"method": method, "cov": None if method.fixed_size else cov, "budget": budget}
            row |= {"chance_to_win": chance, "command": recipe("run", problem, options)}
        made = Study(
            name=problem.name,
            run_id=name,
            results=summaries,
            reference=reference,
            cost_ratio=cost_ratio,
            solver_runs=sum(result.solver_runs for results in groups.values() for result in results),
            warnings=[
                _trouble(label, results)
                for label, results in groups.items()
                if any(result.warnings for result in results)
            ],
        )
        made = publisher.finish(made)
    return replace(made, warnings=made.warnings + session.warnings)


def _recipe(problem: Problem, variants: dict[str, Estimator], seeds: list[int], limits: dict[str, Any]) -> str:
    """The command takes only a run of seeds, and every combination of the settings."""
    methods, is_a_run = list(variants.values()), seeds == list(range(seeds[0], seeds[0] + len(seeds)))
    options = {"methods": methods, "seeds": range(seeds[0], seeds[-1] + 1) if is_a_run else seeds} | limits
    names, settings = list(dict.fromkeys(method.name for method in methods)), dict[str, list[Any]]()
    for key in dict.fromkeys(key for method in methods for key in changed_settings(method)):
        values = [method.settings()[key] for method in methods if key in method.settings()]
        settings[key] = [value for k, value in enumerate(values) if value not in values[:k]]
    if is_a_run and set(names) <= METHODS.keys() and _variants(names, settings).keys() == variants.keys():
        return recipe(
            "study",
            problem,
            options,
            {"method": names, "set": settings, "seeds": len(seeds), "seed": seeds[0]} | limits,
        )
    return in_python("study", problem, options)


def _variants(methods: Sequence[Any], settings: Mapping[str, Any]) -> dict[str, Estimator]:
    methods = [as_method(method) for method in methods]
    known = [name for method in methods for name in setting_names(method)]
    for key in settings:
        if key not in known:
            raise InputError(f"None of the methods has a setting '{key}'. {suggest(key, dict.fromkeys(known))}")
    variants = {}
    for method in methods:
        own = {
            key: values if isinstance(values, list | tuple) else [values]
            for key, values in settings.items()
            if key in setting_names(method)
        }
        if math.prod(map(len, own.values())) > 10_000:
            raise InputError(f"The settings of '{method.name}' make more than the limit of 10,000 combinations.")
        defaults = {setting.name: setting.default for setting in dataclasses.fields(method)}  # type: ignore[arg-type]
        for values in itertools.product(*own.values()):
            variant = as_method(method, dict(zip(own, values, strict=True)))
            changed = (
                f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
                for key, value in variant.settings().items()
                if value != defaults[key]
            )
            variants[" ".join([method.name, *changed])] = variant
    return variants


def _chances_to_win(
    rows: list[dict[str, Any]], groups: list[list[Result]], reference: float | None
) -> list[float | None]:
    """By the bootstrap. It says nothing of one variant, or of very few seeds."""
    count = len(groups[0])
    if len(rows) < 2 or count < _FEWEST_TO_RESAMPLE:
        return [None] * len(rows)
    rng, losses = np.random.default_rng(0), []
    for row, results in zip(rows, groups, strict=True):
        pf = np.array([result.pf for result in results])
        resampled = (rng.choice(pf, count) for _ in range(_RESAMPLES))
        squares = [np.mean((x - (reference or x.mean())) ** 2) for x in resampled]
        losses.append(
            np.multiply(squares, row["cost"] / (reference or row["pf"]) ** 2)
            if row["figure_of_merit"]
            else np.full(_RESAMPLES, np.inf)
        )
    return (np.bincount(np.argmin(losses, axis=0), minlength=len(rows)) / _RESAMPLES).tolist()


def _trouble(label: str, results: list[Result]) -> str:
    warned = [result for result in results if result.warnings]
    return f"{len(warned)} of {len(results)} runs of {label} had a warning, such as: {warned[0].warnings[0]}"


def _summary(
    label: str, method: Estimator, results: list[Result], reference: float | None, cost_ratio: float
) -> dict[str, Any]:
    pf = np.array([result.pf if has_estimate(result) else math.nan for result in results])
    scale, count = reference or float(pf.mean()) or math.nan, len(results)
    variances = [result.variance for result in results if result.variance is not None]
    intervals = [ends for result in results if (ends := interval_of(result))] if any(pf > 0) else []
    real_cov = float(pf.std(ddof=1)) / scale if count > 1 else None
    error = float(np.sqrt(np.mean((pf / reference - 1) ** 2))) if reference else real_cov
    costs = (result.details["cost"] + result.capacity_samples / cost_ratio for result in results)
    cost = float(np.mean(list(costs)))
    return {
        "label": label,
        "method": method.name,
        "settings": {
            key: value if isinstance(value, int | float | None) else str(value)
            for key, value in method.settings().items()
        },
        "seeds": count,
        "pf": float(pf.mean()),
        "variance": float(pf.var(ddof=1)) if count > 1 else None,
        "bias": float(pf.mean()) / reference - 1 if reference else None,
        "rms_error": error,
        "real_cov": real_cov,
        "predicted_cov": math.sqrt(np.mean(variances)) / scale if variances else None,
        "coverage": float(np.mean([low <= reference <= high for low, high in intervals]))
        if reference and intervals
        else None,
        "calls": float(np.mean([result.calls for result in results])),
        "median_calls": float(np.median([result.calls for result in results])),
        "capacity_samples": float(np.mean([result.capacity_samples for result in results])),
        "solver_seconds": float(np.mean([result.solver_seconds for result in results])),
        "cost": cost,
        "figure_of_merit": 1 / (error**2 * cost) if error and error > 1e-12 and pf.any() else None,
        "failed_calls": sum(result.failed_calls for result in results),
        "unfinished": sum(result.stop in ("budget", "stalled") for result in results),
    }
