"""Pickles a user's classes and functions for worker processes that cannot import them."""

import sys
import threading
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from secrets import token_bytes

from bml._util.errors import InputTypeError
from bml._util.user_code import is_users_own

_registering = threading.Lock()


def portable_bytes(value: object, *definitions: object) -> bytes:
    """Pickle `value`, with the code and the present values of the user's modules that it uses.

    If one of those cannot be pickled, only the modules of `definitions` are sent along, and a
    worker imports the others.
    """
    with suppress(Exception):
        return _dumps(value, list(sys.modules))
    try:
        return _dumps(value, [getattr(x, "func", x).__module__ for x in definitions])
    except Exception as error:
        name = getattr(definitions[0], "__name__", definitions[0])
        raise InputTypeError(f"{name} cannot be sent to a worker: {error}") from error


def _dumps(value: object, modules: Iterable[str]) -> bytes:
    """Pickle `value`, and by value whatever it uses of the user's source files among `modules`."""
    import cloudpickle

    with _registering, ExitStack() as stack:
        for name in {*modules} - cloudpickle.list_registry_pickle_by_value():
            module = sys.modules.get(name)
            facts = getattr(module, "__dict__", {})
            is_source = str(facts.get("__file__")).endswith(".py") and facts["__name__"] == name
            if is_source and is_users_own(name):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        # Unpickling ignores the token. It stops a worker from reusing an earlier sweep's objects.
        return bytes(cloudpickle.dumps(value)) + token_bytes(8)
