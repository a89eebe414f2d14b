import os
from pathlib import Path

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


@pytest.fixture(scope="session")
def corpora():
    if "SEMISTRUCT_DATA" not in os.environ:
        pytest.skip("SEMISTRUCT_DATA does not name a folder of corpora")
    return Path(os.environ["SEMISTRUCT_DATA"])
