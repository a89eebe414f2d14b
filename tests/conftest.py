import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.distributions.conformance")

# With a core of its own, a worker's XLA threads do not stall waiting for another worker's.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % len(cores)]})

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    # Every distribution inherits the same properties, each from an instance of its own.
    suppress_health_check=[HealthCheck.differing_executors, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="turn XLA's optimisers off")
    parser.addoption("--unpadded", action="store_true", help="run calls as `jit` would, unpadded")


def pytest_configure(config):
    """On tiny inputs nearly all the time goes to compiling, which these flags cut severalfold."""
    if config.getoption("--quick-compile"):
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
        if version("jaxlib").startswith("0.10."):  # Later versions abort on this flag.
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()


@pytest.fixture(autouse=True)
def _unpadded_if_asked(request, monkeypatch):
    if request.config.getoption("--unpadded"):
        monkeypatch.setattr("semistruct.engines.common.meshes.place_of", lambda _: "program")


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    """Each holds memory mappings, of which the kernel allows a process only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="class")
def grammars_by_products():
    """As for large ones, where a small one would run on a kernel."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("semistruct.engines.dispatch._runs_kernels", lambda: False)
        yield
    jax.clear_caches()


@pytest.fixture(scope="session", autouse=True)
def _own_cache_folder(tmp_path_factory):
    """The command line must not fill the cache of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def corpora():
    if "SEMISTRUCT_DATA" not in os.environ:
        pytest.skip("SEMISTRUCT_DATA does not name a folder of corpora")
    return Path(os.environ["SEMISTRUCT_DATA"])
