from importlib.util import find_spec

import pytest

from tests.cuda.sass import find_tool
from tests.emulator.compilers import INSTALL, tools_are_required


def require(*packages, programs=()):
    """Skip the calling module without these, or fail where BML_REQUIRE_CUDA_TOOLS=1."""
    missing = [name for name in packages if not find_spec(name)]
    missing += [name for name in programs if not find_tool(name)]
    if missing:
        reason = f"needs {', '.join(missing)}: {INSTALL}"
        if tools_are_required():
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason, allow_module_level=True)
