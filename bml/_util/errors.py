"""Errors that blame the input. Any other `ValueError` or `TypeError` is a bug of ours."""

import inspect
import warnings


class InputError(Exception):
    """An argument, an option or a file is wrong. The message names the cause."""


class InputValueError(InputError, ValueError):
    pass


class InputTypeError(InputError, TypeError):
    pass


def warn(message: str) -> None:
    """Warn of doubtful input, at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("bml."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
