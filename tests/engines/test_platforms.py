"""Where kernels run, and where they must not."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import platformdirs
import pytest

import semistruct as ss
from semistruct.engines import kernel_support
from tests.engines.both_forms import MARK, has_kernel, native_calls

SPANS = np.ones((2, 4, 4, 1), "f")


def best(spans):
    return ss.TreeCRF(spans).max_score()


def has_kernels():
    """Marked ones, such as the walk back through a chart."""
    jax.clear_caches()
    return MARK in jax.jit(lambda spans: ss.TreeCRF(spans).argmax()).lower(SPANS).as_text()


@pytest.fixture
def untested(monkeypatch, tmp_path):
    """As on a release of JAX that the tests have not seen."""
    monkeypatch.setattr(kernel_support, "TESTED", ("0.0",))
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: tmp_path / name)
    kernel_support._passes_trial.cache_clear()
    yield
    kernel_support._passes_trial.cache_clear()
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("untested")
def test_a_new_release_is_tried_once(monkeypatch):
    assert has_kernels()
    kernel_support._passes_trial.cache_clear()
    monkeypatch.setattr(kernel_support, "_TRIAL", ("-c", "raise SystemExit(1)"))
    assert has_kernels()


@pytest.mark.usefixtures("untested")
@pytest.mark.parametrize(
    ("program", "reason"),
    [("import os; os._exit(134)", "status 134"), ("raise SystemExit('wrong')", "'wrong'")],
)
def test_a_failed_trial_warns_once_and_changes_no_answer(program, reason, monkeypatch):
    monkeypatch.setattr(kernel_support, "_TRIAL", ("-c", program))
    with pytest.warns(RuntimeWarning, match=f"{reason}.*SEMISTRUCT_KERNELS=0"):
        assert not has_kernels()
    with warnings.catch_warnings(action="error"):
        assert best(SPANS).tolist() == [7, 7]


def test_the_switch_takes_only_0_or_1(monkeypatch):
    monkeypatch.setenv(kernel_support.SWITCH, "yes")
    with pytest.raises(ValueError, match="SEMISTRUCT_KERNELS must be 0 or 1; got 'yes'"):
        has_kernels()


def test_an_exported_program_has_no_kernel():
    both = jax.jit(lambda spans: (best(spans), ss.TreeCRF(spans).argmax()))
    assert has_kernels()
    assert native_calls(both.lower(SPANS).as_text())
    exported = jax.export.export(both)(SPANS)
    assert not has_kernel(exported.mlir_module())
    assert exported.call(SPANS)[0].tolist() == [7, 7]


@pytest.mark.slow
def test_each_device_runs_the_kernels_on_its_shard():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-m", "tests.engines.sharded"], env=settings, check=True)
