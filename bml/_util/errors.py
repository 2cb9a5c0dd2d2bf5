"""Errors that blame the input. Any other `ValueError` or `TypeError` is a bug of ours."""


class InputError(Exception):
    """An argument, an option or a file is wrong. The message names the cause."""


class InputValueError(InputError, ValueError):
    pass


class InputTypeError(InputError, TypeError):
    pass
