"""The exception and the warning that users of the package see."""

import warnings


class SspchError(ValueError):
    """Bad input, or a job that cannot be done. The message names the cause and the remedy."""


class Interrupted(SspchError):
    """The cluster or the storage failed, not the input: what the job has finished is worth keeping."""


class StorageError(Interrupted):
    """A read or a write failed."""


class SspchWarning(UserWarning):
    """The job went on, under an assumption or with a weakness that the user should know of."""


def notice(message: str) -> None:
    warnings.warn(message, SspchWarning, stacklevel=3)


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"
