"""A fragility analysis from start to end: one adaptive run, in which the intensity is a variable."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pfail.common.errors import InputError, Remark, brief, real, suggest
from pfail.common.expression import canonical
from pfail.core.estimator import Estimator
from pfail.core.result import Result, plain
from pfail.core.verdict import Doubt, doubts_of
from pfail.identity.objects import fingerprint
from pfail.pipeline import events
from pfail.pipeline.cautions import NO_WEIGHT
from pfail.pipeline.earlier import EARLIER_CALLS
from pfail.pipeline.methods import as_adaptive
from pfail.pipeline.recipe import recipe
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem, execute
from pfail.pipeline.session import Session
from pfail.problem.limit_state import NEARLY_ALWAYS_FAILS
from pfail.problem.problem import Problem
from pfail.questions.experiment import Publisher
from pfail.questions.fragility import cautions, sampling
from pfail.questions.fragility.curve import Curve
from pfail.questions.fragility.intensity import Hazard, Intensity
from pfail.questions.fragility.outcome import Fragility
from pfail.questions.fragility.question import RATE, OverAnIntensity
from pfail.variables.discrete import Discrete
from pfail.variables.file_set import MAX_FILES

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun

DEFAULT_COV, MAX_CHECKS = 0.1, 12
_FEWEST_CASES = 8
_MANY_COLLAPSES = 0.1  # of the calls


def fragility(
    problem: Problem,
    over: str,
    between: Sequence[Any],
    *,
    hazard: Any = None,
    period: float = 50,
    target_beta: float | None = None,
    method: str | Estimator = "adaptive",
    cov: float | None = None,
    budget: int | str | None = None,
    seed: int | None = None,
    workers: Any = 1,
    store: PathLike | None = None,
    tracking: str | bool | None = None,
    fresh: bool = False,
    on_failure: str | None = None,
    eager: bool = False,
) -> Fragility:
    """Each check's Pf as the constant `over` goes through the range `between`, from one set of calls.

    The arguments that are not listed are those of `run`.

    Args:
        hazard: a table of that constant's values and their annual rates of exceedance: a file, or the two lists.
        period: the years that `probability` and `target_beta` are for.
        cov: of the annual rate; 10% if not given. That of the median is half of it.
    """
    problem, period = checked_problem(problem, on_failure), real("period (in years)", period, 0)
    intensity = Intensity.of(_constant_in(problem, over), between)
    curve = None if hazard is None else Hazard.of(hazard)
    whole = _with_the_intensity_random(problem, intensity, curve)
    asked = fingerprint(dataclasses.astuple(intensity), curve and (curve.values.tolist(), curve.rates.tolist()))
    runs: list[AdaptiveRun] = []
    request = Request(
        as_adaptive(method, "fragility"), DEFAULT_COV if cov is None else cov, budget, seed, fresh, eager=eager
    )
    extension = functools.partial(OverAnIntensity, intensity=intensity, hazard=curve)
    request = replace(request, on_start=runs.append, extension=extension, question=f" fragility {asked}")
    stated = {"over": intensity.name, "between": (intensity.low, intensity.high), "hazard": hazard, "period": period}
    session = Session(whole, workers, store, tracking, may_call=not request.is_unverified)
    with session, Publisher(session, problem, target_beta) as publisher:
        publisher.modelled = whole
        request.eager &= not session.executor.is_cheap
        with session.following(functools.partial(_announce, publisher, request, stated)):
            [result] = execute(session, [whole], request, Fragility.kind)
        found = _outcome(runs[0], result, intensity, curve, period)
        if curve is None and (publisher.target_beta or problem.annual_target_beta):
            found = replace(found, warnings=[*found.warnings, Remark("A target is judged only under a hazard.")])
        found = replace(found, run_id=publisher.run_id, annual_target_beta=problem.annual_target_beta)
        found = publisher.finish(found, EARLIER_CALLS if "earlier_calls" in result.details else "")
    return replace(found, warnings=found.warnings + session.warnings)


def _constant_in(problem: Problem, over: Any) -> str:
    constants = [name for name, value in problem.variables.items() if isinstance(value, float)]
    name = canonical(str(over))
    if name not in constants:
        fix = f"Give it any fixed value, as {name} = 1." if name in problem.variables else suggest(name, constants)
        raise InputError(f"over must name a constant of the problem, and {brief(over)} is none. {fix}")
    return name


def _with_the_intensity_random(problem: Problem, intensity: Intensity, hazard: Hazard | None) -> Problem:
    """A long list of whole numbers is taken for the numbers of records."""
    if len(problem.own_modes) > MAX_CHECKS:
        raise InputError(
            f"fragility takes at most {MAX_CHECKS} checks, not {len(problem.own_modes)}. Join some by max()."
        )
    if hazard and problem.times is not None:
        raise InputError(
            "A hazard curve has the rate of events, so the problem needs no time. Leave out one of the two."
        )
    if hazard:
        hazard.require_overlap(intensity)
    if problem.evidence and intensity.name in problem.evidence.names:
        raise InputError(f"The evidence reads '{intensity.name}', which is to vary. Write its past value there.")
    cases = {
        name: own.as_cases()
        for name, own in problem.variables.items()
        if isinstance(own, Discrete) and _FEWEST_CASES <= len(own.states) <= MAX_FILES and not own.size
        if (np.diff(own.values) == 1).all() and not np.ptp(own.probabilities)
    }
    whole = problem.replace(variables=problem.variables | cases | {intensity.name: intensity.as_a_variable()})
    if intensity.name not in whole.space.columns:
        raise InputError(
            f"Neither the solver nor a check reads '{intensity.name}'. Mark it as {{{{{intensity.name}}}}}."
        )
    return whole


def _announce(publisher: Publisher, request: Request, stated: dict[str, Any], event: events.Event) -> None:
    """It is named after its run, whose seed may have come from the store."""
    if isinstance(event, events.Started):
        limits = {"seed": event.settings["seed"], **request.limits}
        options = stated | publisher.options(request, event.settings["seed"], bool(event.learn_from))
        options |= {"target_beta": publisher.target_beta, "eager": request.eager}
        is_a_file = isinstance(stated["hazard"], str | os.PathLike | None)
        command = recipe("fragility", publisher.problem, options, None if is_a_file else {"hazard": object})
        name = fingerprint("fragility", event.run_id, limits, stated["period"])[:16]
        shown = {key: stated[key] for key in ("over", "between", "period")} | limits
        publisher.start(name, f"fragility over {stated['over']}", command, shown)


def _outcome(
    run: "AdaptiveRun", result: Result, intensity: Intensity, hazard: Hazard | None, period: float
) -> Fragility:
    problem, verified = run.state.problem, result.details.get("over_an_intensity")
    warnings = [warning for warning in result.warnings if warning != NEARLY_ALWAYS_FAILS and NO_WEIGHT not in warning]
    values, parts = list[float](), [dict[str, Any](pf=[], ci=[])]
    if verified and run.history.solver_failed.sum() < len(run.history) + run.emulator.earlier_calls:
        rng = np.random.default_rng(run.seed)
        sampled = run.remember("fragility", lambda: sampling.sampled(run.integrator(), intensity, rng))
        called = np.log(run.state.space.some(run.history.with_earlier()[0], [intensity.name])[intensity.name])
        has_collapses = run.history.solver_failed.sum() > _MANY_COLLAPSES * len(run.history)
        curves = [Curve.of(sampled, part, called, own, has_collapses) for part, own in enumerate(verified)]
        values = np.r_[intensity.low, np.exp(sampled["x"][1:-1]), intensity.high].tolist()
        parts = [curve.figures() for curve in curves]
        for own, curve, figures in zip(parts, curves, verified, strict=True):
            own |= _under(hazard, intensity, curve, figures, period) if hazard else {}
        warnings += cautions.of_the_evidence(sampled["evidence"][0], intensity)
    checks = plain(dict(zip(problem.own_modes, parts[1:] or parts, strict=False)))
    warnings += cautions.of_the_curves(checks, intensity) if values else []
    doubts = [doubt for doubt in doubts_of(replace(result, warnings=warnings)) if doubt.label != "Failed calls"]
    if result.failed_calls and problem.on_failure == "bound":
        doubts.append(
            Doubt("Failed calls", "The curves count them as failures. If they are collapses, say on_failure 'fail'.")
        )
    own_fields = {item.name for item in dataclasses.fields(Fragility)}
    return Fragility(
        name=result.name,
        over=intensity.name,
        values=values,
        checks=checks,
        calls=result.calls,
        solver_runs=result.solver_runs,
        stop=result.stop,
        seed=result.seed,
        period=period,
        hazard=[hazard.values.tolist(), hazard.rates.tolist()] if hazard else None,
        doubts=plain(doubts),
        details={"solver_seconds": result.solver_seconds, "failed_calls": result.failed_calls},
        warnings=warnings,
        **plain({key: value for key, value in parts[0].items() if key in own_fields}),
    )


def _under(
    hazard: Hazard, intensity: Intensity, curve: Curve, verified: dict[str, Any], period: float
) -> dict[str, Any]:
    figures = curve.rate(hazard, hazard.within(intensity) * np.array(verified[RATE]))
    chances = -np.expm1(-period * np.r_[figures["annual_rate"], figures["annual_rate_ci"]])
    return figures | {"probability": chances[0], "probability_ci": chances[1:]}
