"""Where kernels run, and where they must not."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import semistruct as ss
from semistruct.engines.native import machine
from tests.engines.both_forms import native_calls

SPANS = np.ones((2, 4, 4, 1), "f")


def best(spans):
    return ss.TreeCRF(spans).max_score()


def test_the_switch_takes_only_0_or_1(monkeypatch):
    monkeypatch.setenv(machine.SWITCH, "yes")
    jax.clear_caches()
    with pytest.raises(ValueError, match="SEMISTRUCT_KERNELS must be 0 or 1; got 'yes'"):
        best(SPANS)


def test_an_exported_program_has_no_kernel():
    both = jax.jit(lambda spans: (best(spans), ss.TreeCRF(spans).argmax()))
    assert native_calls(both.lower(SPANS).as_text())
    exported = jax.export.export(both)(SPANS)
    assert not native_calls(exported.mlir_module())
    assert exported.call(SPANS)[0].tolist() == [7, 7]


@pytest.mark.slow
def test_each_device_runs_the_kernels_on_its_shard():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-m", "tests.engines.sharded"], env=settings, check=True)
