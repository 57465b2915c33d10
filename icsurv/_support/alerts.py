"""Warnings that point at the user's own line, and advice that several of them share."""

import sys
import warnings
from collections.abc import Iterator
from types import FrameType


def callers() -> Iterator[FrameType]:
    """The frames that led here, from the innermost."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside icsurv, however deep the call."""
    outside = (
        depth
        for depth, frame in enumerate(callers())
        if not module_of(frame).startswith(("icsurv.", "contextlib"))
    )
    # The generator's own frame is counted too, which makes the depth a stack level.
    warnings.warn(message, category, stacklevel=next(outside, 2))


def ridge_advice(alpha: float) -> str:
    return (
        f"replace the ridge penalty (alpha is {alpha:g}) by a larger one"
        if alpha
        else "set a ridge penalty such as alpha=1"
    )
