import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.distributions.conformance")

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
