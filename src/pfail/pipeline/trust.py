"""Stored calls are trusted only while nothing round them has changed. If anything has, one is repeated first."""

import functools
import os
import shutil
from collections.abc import Collection

from pfail.common.errors import InputError, SolverError
from pfail.identity import dependencies as deps
from pfail.identity import surroundings
from pfail.identity.objects import fingerprint
from pfail.identity.surroundings import IN_WORDS, Surroundings
from pfail.pipeline.executor import Executor
from pfail.pipeline.repeat import Comparison, Repeater
from pfail.problem.functions import is_formula
from pfail.problem.problem import Problem
from pfail.problem.solver import files_of, parts_of
from pfail.store import upgrade
from pfail.store.model import Relative, StoredModel

_UNSEEN = "the model behind its server"
_REWRITTEN = "a file that the model reads and then rewrites"
_UNRECORDED = "pfail itself"


class Trust:
    """Settles which version of a model one command uses."""

    def __init__(self, problem: Problem, executor: Executor, model: StoredModel, repeater: Repeater) -> None:
        self._problem, self._executor, self._model, self._repeater = problem, executor, model, repeater
        self.is_settled = False
        self._tested_relatives: set[int] = set()
        self._repeated: Comparison | None = None
        self.doubt = ""
        """A warning, if something has changed and no call could be made to see whether that matters."""

    def settle(self, may_call: bool) -> None:
        model, parts = self._model, parts_of(self._problem.solver)
        if self._needs_no_test:
            return
        now = self._now()
        model.prefer(now)
        changed = [IN_WORDS[part] for part in model.changed_in(now)] if model.surroundings else [_UNRECORDED]
        changed += [_REWRITTEN] if model.dispute else []
        changed += [_UNSEEN] if any(part.is_served for part in parts) else []
        if not model.surroundings:
            upgrade.remove_ignored_files(model.store, self._problem.ignore)
        if changed and model.store.has_solved_calls(model.number):
            if not may_call:
                self.doubt = (
                    f"No call has shown that the model is the same since {changed[0]} may have changed. "
                    "Run pfail check, which repeats one."
                )
            if not (may_call and self._is_put_to_the_test(changed[0])):
                return
        elif changed and model.store.has_calls(model.number):  # its failures were all of other surroundings
            model.forget_failures()
        model.remember(now)
        model.set_dispute("")
        self.is_settled = True

    def relatives(self, in_use: Collection[int], may_call: bool) -> list[Relative]:
        """Those whose calls still hold. The models `in_use` have been settled by this command."""
        model = self._model
        found = [relative for relative in model.relatives() if model.store.has_solved_calls(relative.number)]
        if self._needs_no_test or not found:
            return found
        is_served = any(part.is_served for part in parts_of(self._problem.solver))
        machine, nearby = self._machine(), functools.cache(self._nearby)
        now = {relative.number: machine | nearby(frozenset(relative.touched)) for relative in found}
        known = {relative.number: model.surroundings_of(relative.number) for relative in found}
        trusted = {*in_use, *self._tested_relatives}
        if not is_served:
            trusted |= {number for number in now if known[number].issuperset(now[number].items())}
        in_doubt = [relative for relative in found if relative.number not in trusted and known[relative.number]]
        if in_doubt and may_call:
            # One call speaks for all that have held in the same surroundings as the latest of them.
            latest = known[in_doubt[0].number]
            alike = [x for x in in_doubt if {part for part, _ in known[x.number] & latest} >= now[x.number].keys()]
            trusted |= self._put_to_the_test(alike, now)
        return [relative for relative in found if relative.number in trusted]

    def _put_to_the_test(self, relatives: list[Relative], now: dict[int, Surroundings]) -> set[int]:
        try:
            has_changed = not relatives or self._repeater.of_relative(relatives[0]).has_changed
        except (InputError, SolverError):  # the run's own calls will say what is wrong
            return set()
        for relative in relatives:
            if has_changed:
                self._model.disown(relative)
            else:
                self._model.remember(now[relative.number], relative)
                self._tested_relatives.add(relative.number)
        return self._tested_relatives

    def tested(self) -> Comparison | None:
        if self._repeated is None and self._model.store.has_solved_calls(self._model.number):
            self._repeated = self._repeater.nearest_to_failure(self._model.number)
            if self._repeated and self._repeated.has_changed:
                self._model.supersede("something that pfail cannot see")
                self._model.remember(self._now())
        return self._repeated

    def close(self) -> None:
        """What the model's own calls have written or set is no change."""
        if self.is_settled:
            self._model.remember(self._nearby(self._model.touched))

    def _is_put_to_the_test(self, cause: str) -> bool:
        try:
            agrees = self._agrees()
        except InputError:  # its program is not on this machine, so nothing here is another model
            return False
        if not agrees:
            self._model.supersede(cause)
        return True

    def _agrees(self) -> bool:
        model, problem = self._model, self._problem
        points = [] if model.surroundings else upgrade.likeliest_spoilt(model.store, model.number, problem)
        if points is None:
            return False
        self._repeated = self._repeater.nearest_to_failure(model.number)
        if self._repeated and self._repeated.has_changed:
            return False
        try:
            return not any(self._repeater.at(model.number, point).has_changed for point in points)
        except SolverError:  # the solver has just worked, so that call is now seen to stop early
            return False

    @property
    def _needs_no_test(self) -> bool:
        solver = self._problem.solver
        return is_formula(solver) or all(part.is_built_in for part in parts_of(solver))

    def _now(self) -> Surroundings:
        return self._machine() | self._nearby(self._model.touched)

    def _machine(self) -> Surroundings:
        programs = [name for part in parts_of(self._problem.solver) for name in part.programs()]
        found = self._executor.where_calls_run(_of_the_machine, programs)
        if self._executor.setup:  # its lines choose the programs
            found[surroundings.PROGRAMS] = fingerprint(found[surroundings.PROGRAMS], self._executor.setup)[:16]
        return found

    def _nearby(self, touched: Collection[str]) -> Surroundings:
        problem = self._problem
        stated = [os.path.abspath(path) for path in files_of(problem.solver)]
        read = [path for kind, path in map(deps.split, touched) if kind in deps.PATHS]
        folders = dict.fromkeys([self._model.folder, *map(os.path.dirname, stated)])
        followed = {*stated, *read, *(file["path"] for file in problem.files)}
        return surroundings.of_the_model(folders, followed, problem.ignore)


def _of_the_machine(programs: list[str]) -> Surroundings:
    return surroundings.of_the_machine(filter(None, map(shutil.which, programs)))
