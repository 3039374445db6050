"""zarr reads a chunk that a shard lacks as fill values, and no store can tell: only the shard's index does."""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import numpy as np
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.codecs import Crc32cCodec, ShardingCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

NOT_STORED = 2**64 - 1


def first_missing(store_path: Any, metadata: Any, wanted: list[tuple[int, int]]) -> str | None:
    """The key of a shard that lacks a chunk within `wanted`, a range for each axis."""
    codec = (getattr(metadata, "codecs", None) or [None])[0]
    if not isinstance(codec, ShardingCodec):
        return None
    chunk = np.array(codec.chunk_shape)
    per_shard = np.array(metadata.shards) // chunk
    first, last = np.array(wanted)[:, 0] // chunk, -(-np.array(wanted)[:, 1] // chunk)
    for shard in product(*map(range, first // per_shard, -(-last // per_shard))):
        key, corner = metadata.encode_chunk_key(shard), np.array(shard) * per_shard
        offsets = _offsets(store_path / key, codec, tuple(per_shard.tolist()))
        inner = tuple(map(slice, np.maximum(first - corner, 0), last - corner))
        if offsets is None or (offsets[inner] == NOT_STORED).any():
            return str(key)
    return None


def _offsets(shard: Any, codec: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    size = 16 * math.prod(shape) + 4 * sum(isinstance(step, Crc32cCodec) for step in codec.index_codecs)
    at_end = getattr(codec.index_location, "value", codec.index_location) == "end"
    index = sync(
        shard.get(default_buffer_prototype(), SuffixByteRequest(size) if at_end else RangeByteRequest(0, size))
    )
    return None if index is None else np.frombuffer(index.to_bytes(), "<u8", 2 * math.prod(shape))[::2].reshape(shape)
