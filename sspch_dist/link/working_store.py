"""The folder in which a fit keeps its loose rows and its links, from one round to the next."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from sspch_dist.cluster.runner import Runner
from sspch_dist.errors import is_final
from sspch_dist.storage.files import disk, filesystem, locations

REST, CELLS, LINKS = ("rest-0", "rest-1"), ("cells-0", "cells-1"), "links"  # the folders of a round


class WorkingStore:
    """It is made when first used. It removes only what it has made or found, as a later job may have taken over."""

    def __init__(self, checkpoint: str | None) -> None:
        temporary = os.path.join(tempfile.gettempdir(), f"sspch-{uuid.uuid4().hex}")
        self.root = locations.beside(checkpoint, "links") if checkpoint else temporary
        self._own = set(filesystem.children(self.root))

    def has(self, name: str) -> bool:
        return name in self._own

    def new_folder(self) -> str:
        """The name of a folder for one round."""
        name = uuid.uuid4().hex
        self._own.add(name)
        try:
            if not locations.is_remote(self.root):
                os.makedirs(self.root, 0o700, exist_ok=True)  # the rows are the user's data
            for part in (*REST, *CELLS, LINKS):
                filesystem.make_folder(f"{self.root}/{name}/{part}")
        except OSError as error:
            raise disk.write_failed(self.root, error) from None
        return name

    def is_shared_with(self, runner: Runner) -> bool:
        """If so, workers that join later must see it too."""
        if is_seen := runner.sees([self._marker]):
            runner.require([self._marker])
        return is_seen

    @cached_property
    def _marker(self) -> str:
        name = self.new_folder()
        self._own.remove(name)
        filesystem.write(f"{self.root}/{name}/marker", b"")
        return f"{self.root}/{name}"

    def keep_only(self, name: str | None) -> None:
        for other in self._own - {name}:
            filesystem.remove(f"{self.root}/{other}")
        self._own &= {name}

    def remove(self) -> None:
        self.keep_only(None)
        if "_marker" in vars(self):
            filesystem.remove(self._marker)
        filesystem.remove_if_empty(self.root)


@contextmanager
def working_store(checkpoint: str | None) -> Iterator[WorkingStore]:
    """Beside the checkpoint, if there is one. It then outlasts a failure that is not the input's."""
    store = WorkingStore(checkpoint)
    try:
        with disk.full_disk_named(store.root):
            yield store
    except BaseException as error:
        if not checkpoint or is_final(error):
            store.remove()
        raise
    store.remove()
