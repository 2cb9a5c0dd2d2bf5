"""Sends a task to another process, which first shows that it has the same user's code."""

import pickle
from functools import lru_cache
from typing import NamedTuple

from bml._util.errors import InputError
from bml._util.user_code import is_users_own
from bml.backend.auto import Job
from bml.model.traced_rule import RuleCode, checked_rule
from bml.sweeps.parameters import Point
from bml.sweeps.probes import Answers, agree
from bml.sweeps.stored_rules import start_digest
from bml.sweeps.workers.tasks import Task


class OtherCodeError(RuntimeError):
    """A worker cannot load the user's code, or gets other results from it than the sweep does."""


class Parcel(NamedTuple):
    pickled: bytes
    """The task and the jobs. As bytes, they cannot kill a worker that fails to unpickle them."""
    answers: dict[str, Answers]

    @classmethod
    def of(cls, task: Task, jobs: tuple[Job, ...] = ()) -> "Parcel":
        return cls(pickle.dumps((task, jobs)), task.point.observers.answers_for(task.point.model))

    def open(self) -> tuple[Task, tuple[Job, ...]]:
        """Return the task and the jobs, or raise `OtherCodeError`."""
        try:
            task, jobs = pickle.loads(self.pickled)
        except Exception as error:
            raise OtherCodeError(f"it cannot load your code ({error!r})") from error
        own = task.point.observers.answers_for(model := task.point.model)
        for name, answers in self.answers.items():
            if not all(map(agree, answers, own[name])):
                raise OtherCodeError(f"the function '{name}' gives other values there")
        if not _has_same_rule(task.point):
            raise OtherCodeError(f"the rule {model.rule} gives other results there")
        return task, jobs


def _has_same_rule(point: Point) -> bool:
    rule = point.model.rule
    if not rule or not is_users_own(type(rule.runnable.rule).__module__):
        return True
    try:
        start = start_digest(point.model, point.recipe, point.seed)
        return (_digest_here(rule.runnable), start) == (rule.digest, point.start_digest)
    except InputError as error:
        raise OtherCodeError(f"the rule {rule} fails there ({error})") from error


@lru_cache(maxsize=256)
def _digest_here(code: RuleCode) -> str:
    return checked_rule(code.rule).digest
