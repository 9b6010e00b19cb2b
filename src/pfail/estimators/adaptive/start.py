"""Puts a run together: its questions, its emulator, and a coarse model's run if that can help."""

from typing import Any

from pfail.estimators.adaptive.coarse import CoarseRun, TwoModelRun
from pfail.estimators.adaptive.exploration import design_size
from pfail.estimators.adaptive.probability import Probability
from pfail.estimators.adaptive.question import Extension, Question
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.estimators.adaptive.tuning import Tuning
from pfail.estimators.adaptive.unverified import UnverifiedRun
from pfail.estimators.adaptive.updating import UpdatedProbability
from pfail.models.dataset import earlier_calls_of
from pfail.models.focused import FocusedEmulator
from pfail.models.surrogates import selection_for
from pfail.models.threads import one_thread
from pfail.problem.limit_state import LimitState

_AMPLE_DESIGNS = 3  # times the first design: so many earlier calls leave a coarse model nothing to save


def question_for(state: LimitState, seed: int) -> Question:
    with one_thread():
        return UpdatedProbability(state) if state.problem.evidence else Probability(state, seed)


def start(
    states: list[LimitState],
    surrogate: Any,
    tuning: Tuning,
    seed: int,
    extension: Extension | None,
    is_verified: bool,
) -> AdaptiveRun:
    """The `states` share one response. Unless it `is_verified`, the run makes no call."""
    selection = selection_for(surrogate, tuning.forms)
    questions = [question_for(state, seed) for state in states]
    if extension:
        questions = [extension(question) for question in questions]
    trusts_failures = not is_verified and states[0].problem.on_failure != "stop"
    emulator = FocusedEmulator(
        states, earlier_calls_of(states[0].calls, states[0].problem), selection, seed, trusts_failures
    )
    if not is_verified:
        return UnverifiedRun(questions, emulator, tuning, seed)
    coarse = [state.coarse for state in states if state.coarse]
    if coarse and emulator.earlier_calls < _AMPLE_DESIGNS * design_size(states[0].solver_dim):
        its_questions = [question_for(state, seed + 1) for state in coarse]
        its_emulator = FocusedEmulator(
            coarse, earlier_calls_of(coarse[0].calls, coarse[0].problem), selection, seed + 1
        )
        run = TwoModelRun(questions, emulator, seed, CoarseRun(its_questions, its_emulator, tuning, seed + 1))
        if run.can_be_judged:
            return run
    return AdaptiveRun(questions, emulator, tuning, seed)
