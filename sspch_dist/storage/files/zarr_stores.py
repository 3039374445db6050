"""The zarr stores that arrays are read and written through."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import LocalStore

from sspch_dist.storage.files import filesystem
from sspch_dist.storage.files.locations import is_remote
from sspch_dist.storage.files.requests import ABSENT


def open_store(location: str, read_only: bool = True) -> Store:
    return UrlStore(location, read_only) if is_remote(location) else LocalStore(location, read_only=read_only)


class MissingChunk(Exception):
    pass


class _GetOnly(Store):
    """A store whose only way to read is `get`. zarr's wrapper would pass its other ways straight through."""

    supports_writes = supports_deletes = supports_listing = False

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        raise NotImplementedError

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


class StrictStore(_GetOnly):
    """zarr reads a missing chunk as fill values."""

    def __init__(self, store: Store) -> None:
        super().__init__(read_only=True)
        self._store = store

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if value is None:
            raise MissingChunk(key)
        return value


class UrlStore(_GetOnly):
    """Unlike zarr's own store for fsspec, it retries, makes folders, and takes no credentials into a task."""

    supports_writes = supports_listing = True

    def __init__(self, url: str, read_only: bool = True) -> None:
        super().__init__(read_only=read_only)
        self.url = url

    def __str__(self) -> str:
        return self.url

    def with_read_only(self, read_only: bool = False) -> UrlStore:
        return UrlStore(self.url, read_only)

    def _at(self, key: str) -> str:
        return f"{self.url}/{key}".rstrip("/")

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        start = end = None
        if isinstance(byte_range, RangeByteRequest):
            start, end = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            start = byte_range.offset
        elif byte_range is not None:
            start = -byte_range.suffix
        try:
            return prototype.buffer.from_bytes(await asyncio.to_thread(filesystem.read, self._at(key), start, end))
        except ABSENT:
            return None

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(filesystem.kind, self._at(key)) == "file"

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(filesystem.write, self._at(key), value.to_bytes())

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(filesystem.descendants, self._at(prefix)):
            yield f"{prefix.rstrip('/')}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(filesystem.children, self._at(prefix)):
            yield name
