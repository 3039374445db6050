"""Tasks whose results stay where they were made, as the inputs of later tasks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from sspch_dist.cluster.tasks import Outcome, Shared, Task, TaskInput

Future: TypeAlias = Any  # of distributed, or of local threads. A result is freed with its last future


class Lost(Exception):
    """A result went with the only worker that held it."""


class Graph(ABC):
    """A task must leave its inputs as they are, since it may be run again."""

    threads: int  # in all

    @abstractmethod
    def put(self, value: object) -> Future:
        """A value of this process."""

    @abstractmethod
    def submit(
        self, name: str, function: Callable[..., object], *inputs: Future | list[Future], lane: int | None = None
    ) -> Future:
        """Tasks of one `lane` go to the same worker if they can, and those of the next lane to the next."""

    @abstractmethod
    def map(self, name: str, task: Task[Shared, Outcome], shared: Shared, work: Sequence[TaskInput]) -> list[Future]:
        """A task for each entry of `work`."""

    @abstractmethod
    def result(self, future: Future, relying_on: Future | None = None) -> Any:
        """Raises `Lost` if `relying_on` is lost first, for a caller that has a quicker way than computing it again."""
