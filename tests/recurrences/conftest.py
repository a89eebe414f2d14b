import pytest

from semistruct.engines.native import call


@pytest.fixture(autouse=True)
def _checked_kernels():
    """Users' rules are the ones that could take a kernel outside its buffers."""
    with call.is_checked(True):
        yield
