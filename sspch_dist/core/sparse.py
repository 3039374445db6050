"""`scipy.sparse`, imported on first use: it takes a fifth of the time of a small search, which seldom needs it."""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any


@cache
def _module() -> ModuleType:
    return import_module("scipy.sparse")


def issparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and _module().issparse(value)


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(_module(), name)
