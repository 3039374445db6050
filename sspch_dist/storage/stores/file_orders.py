"""A dataset's record of the files that it came from. It is no part of the contents, so the header leaves it out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sspch_dist.core.blocks import VIEWS
from sspch_dist.core.ids import TEXT
from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.headers import Snapshot, write_group
from sspch_dist.storage.rows.chunks import Appender, create_array, write_rows
from sspch_dist.storage.rows.file_order import FileOrder
from sspch_dist.storage.rows.stored import StoredVector, batches_of

GROUP = "file_order"


def write_file_orders(folder: str, orders: Iterable[FileOrder | None]) -> None:
    named, group = [(v, order) for v, order in enumerate(orders) if order], f"{folder}/{GROUP}"
    if named:
        write_group(group)
    for v, order in named:
        # A file's name need not be valid Unicode.
        names = np.array([name.encode(errors="replace").decode() for name in order.names], TEXT)
        for name, values, dtype in ((f"names{v}", names, str), (f"ends{v}", np.r_[order.first, order.ends], np.int64)):
            create_array(f"{group}/{name}", values.shape, dtype, len(values))
            write_rows(group, 0, {name: values})
        if order.places is not None:
            places = Appender(f"{group}/places{v}", np.int64)
            for batch in batches_of(order.places):
                places.add(batch)
            places.close()


@dataclass(frozen=True)
class StoredFileOrders:
    snapshot: Snapshot

    def __iter__(self) -> Iterator[FileOrder | None]:
        stored = filesystem.children(f"{self.snapshot.folder}/{GROUP}")
        arrays = {name: StoredVector(self.snapshot, f"{GROUP}/{name}") for name in stored if name[-1].isdecimal()}
        for v in VIEWS:
            if f"names{v}" not in arrays or f"ends{v}" not in arrays:
                yield None
                continue
            names, ends = (arrays[name].matrix(0, arrays[name].shape[0]) for name in (f"names{v}", f"ends{v}"))
            yield FileOrder(tuple(names.tolist()), ends[1:], arrays.get(f"places{v}"), int(ends[0]))
