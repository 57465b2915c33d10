"""Warnings that point at the user's own line, and advice that several of them share."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from icsurv._support.catalogue import CLASS_OF

Finding = tuple[str, str]  # the code and the text of a warning

_LISTENERS: ContextVar[tuple[tuple[list[Finding], bool], ...]] = ContextVar("listeners", default=())


def callers() -> Iterator[FrameType]:
    """The frames that led here, from the innermost."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def warn(code: str, message: str) -> None:
    """Warn at the first caller outside icsurv, however deep the call."""
    pass_on(code, f"{message} [{code}]")


def pass_on(code: str, text: str) -> None:
    """Give a warning in the form in which it was recorded."""
    kind = CLASS_OF[code]
    for findings, is_withheld in reversed(_LISTENERS.get()):
        if (code, text) not in findings:
            findings.append((code, text))
        if is_withheld:
            return
    outside = (
        depth
        for depth, frame in enumerate(callers())
        if not module_of(frame).startswith(("icsurv.", "contextlib"))
    )
    # The generator's own frame is counted too, which makes the depth a stack level.
    warnings.warn(kind(text, code), stacklevel=next(outside, 2))


@contextmanager
def recording(*, withhold: bool = False) -> Iterator[list[Finding]]:
    """Collect this thread's warnings. Those of an inner fit can be withheld from the user.

    Python's filters belong to the whole process, so changing them would reach other threads.
    """
    findings: list[Finding] = []
    token = _LISTENERS.set((*_LISTENERS.get(), (findings, withhold)))
    try:
        yield findings
    finally:
        _LISTENERS.reset(token)


@contextmanager
def once_each() -> Iterator[None]:
    """Of the warnings that have one code, let only the first through."""
    with recording(withhold=True) as findings:
        yield
    for code, text in dict(reversed(findings)).items():
        pass_on(code, text)


def ridge_advice(alpha: float) -> str:
    return (
        f"replace the ridge penalty (alpha is {alpha:g}) by a larger one"
        if alpha
        else "set a ridge penalty such as alpha=1"
    )
