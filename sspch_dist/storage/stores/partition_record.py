"""What a codes store's header says of its partitions."""

from __future__ import annotations

from sspch_dist.storage.stores.code_store import Contents
from sspch_dist.typing import JsonObject

STALE_SHARE = 0.2  # of the items that they were learned from


def changes_since(store: Contents) -> int:
    """The items added, replaced or removed since the partitions were learned."""
    return int(store.header["partitions"]["changed"]) + store.n_changed


def is_stale(store: Contents) -> bool:
    return bool(changes_since(store) > STALE_SHARE * store.header["partitions"]["learned_from"])


def is_calibrated(store: Contents) -> bool:
    """Each rewrite measures recall again. A store may also have been rewritten by a release that did not."""
    record = store.header["partitions"]
    return bool(record["changed"] == record.get("changed_at_calibration", 0))


def summary(store: Contents) -> JsonObject:
    record = store.header["partitions"]
    return {
        "partitions": record["count"],
        "mean_partition": round(store.base.count / record["count"]),
        "largest_partition": record["largest"],
        "imbalance": record["imbalance"],
        "calibrated_for_other_view": "other" in record["calibrated_for"],
        "changes_since_partitioning": changes_since(store),
        "partition_again": is_stale(store),
    }
