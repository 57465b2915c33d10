"""Threads and memory."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_SETTING = threading.Lock()
_SMALLER = "Use fewer columns, knots or strata, or predict fewer rows and times at once."


class TooLargeError(MemoryError, ValueError):
    """A request that this machine cannot hold. It is also a ValueError, as the size limits are."""


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_thread() -> Iterator[None]:
    """The setting belongs to the whole process, so of overlapping calls only the first has it."""
    if not _SETTING.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _SETTING.release()


@cache
def _keep_freed_memory() -> None:
    """glibc hands back freed memory above twice its largest freed block, up to 32 MB.

    Small fits would then spend a third of their time on getting the same pages again.
    """
    np.empty(30_000_000, dtype=np.uint8)


@contextmanager
def frugal(threads: bool = False) -> Iterator[None]:
    """Run with one BLAS thread, and explain a failure to get memory.

    Our matrix products are thin, so waking more threads costs more than they gain.
    """
    try:
        _keep_freed_memory()
        with nullcontext() if threads else _one_thread():
            yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"This request does not fit in the memory. {_SMALLER}") from error


@cache
def _total_memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(n_floats: float, what: str, remedy: str = _SMALLER) -> None:
    """Refuse early: the system may grant what it does not have, and then end the process."""
    if 8 * n_floats > _total_memory():
        raise TooLargeError(
            f"{what} needs about {8 * n_floats / 1e9:,.1f} GB of memory, and this machine has "
            f"{_total_memory() / 1e9:,.1f} GB. {remedy}"
        )
