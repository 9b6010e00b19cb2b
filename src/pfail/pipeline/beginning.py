"""Which run a request means: a new one or a stored one, and with which other calls to start from."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from pfail.estimators.adaptive.method import Adaptive
from pfail.pipeline.identity import of_means, run_identity
from pfail.pipeline.records import goes_less_far
from pfail.pipeline.request import Request
from pfail.pipeline.session import Session
from pfail.problem.problem import Problem
from pfail.store.model import StoredModel
from pfail.store.tables import run_id
from pfail.variables.field import Field

_UNCHECKED_EDITION = 2  # raised when old runs are vetted further, so that no answer from unfit ones is read back
_PLACES_EDITION = 2  # the same, for plans that left out places of a field


def coarse_of(session: Session, problem: Problem, request: Request) -> tuple[Session, Problem] | None:
    """The coarse model's session and problem, if the run can use one."""
    can_use = isinstance(request.method, Adaptive) and not request.is_unverified
    return (session.coarse, problem.coarse) if can_use and session.coarse and problem.coarse else None


def _identity(session: Session, problems: Sequence[Problem], request: Request, model: StoredModel) -> str:
    identity = run_identity(problems, model.name, request.method, request.learn_from) + (
        " eager" if request.eager else ""
    )
    identity += request.question + "".join(f" after {run}" for run in request.among)
    if request.means:
        identity += f" means {of_means(problems[0], request.means)}"
    if isinstance(request.method, Adaptive) and _has_places(problems[0]):
        identity += f" edition {_PLACES_EDITION}"
    if any(copula.family == "gaussian" for copula in problems[0].space.copulas):
        identity += " correlated"  # its members once stood in another order
    coarse = coarse_of(session, problems[0], request)
    if coarse and (its_model := coarse[0].model_of(coarse[1])):
        identity += f" coarse {its_model.name} {problems[0].coarse_cost}"
    if request.is_unverified:
        calls = sum(len(model.store.row_numbers(x.number)) for x in (model.itself, *session.relatives_of(problems[0])))
        identity += f" unchecked {calls} {_UNCHECKED_EDITION}"
        identity += " corrected" * model.store.corrections(model.number)
    return identity


def _has_places(problem: Problem) -> bool:
    return any(problem.demands) or any(isinstance(distribution, Field) for distribution in problem.variables.values())


def starts_from_the_store(session: Session, problems: Sequence[Problem], request: Request) -> bool:
    """A run that is taken up again goes on as it began."""
    model = session.model_of(problems[0])
    if model is None:
        return False
    alone, learning = (
        _identity(session, problems, replace(request, learn_from=source), model) for source in (None, "store")
    )
    latest = model.store.latest_of(alone, learning)
    if latest:
        return latest == learning
    return model.store.has_solved_calls(model.number) or bool(session.relatives_of(problems[0]))


def begin(
    session: Session, problems: Sequence[Problem], request: Request, model: StoredModel | None, parent: str | None
) -> tuple[str, str, int, int, bool]:
    """(the run's id, that of its journal, its seed, its batch width, whether it is resumed).

    One that stops short of a stored result gets an id of its own, so that it replaces nothing.
    """
    method, width = request.method, session.executor.width
    seed = secrets.randbelow(2**31) if request.seed is None else request.seed
    if model is None:
        name = run_id(secrets.token_hex(), seed)
        return name, name, seed, width, False
    identity = _identity(session, problems, request, model)
    reuse, family = request.seed is None and not request.fresh, f"{model.name} {method.name}"
    journal, seed, width, resumed = model.store.begin(identity, family, seed, reuse, width)
    name = journal
    if resumed and not request.question and (note := goes_less_far(request, model.store, name)):
        shorter = " ".join(map(str, [identity, "to", *request.limits.values()]))
        name = model.store.begin(shorter, family, seed, False, width)[0]
        if parent is None:
            session.notes.append(note)
    return name, journal, seed, width, resumed
