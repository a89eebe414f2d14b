"""What keeps native code from crashing a process, or from answering differently on another day."""

import json
import os
import shutil
import subprocess
import sys
import warnings

import jax
import llvmlite.binding as llvm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.engines import dispatch
from semistruct.engines.common.problem import Problem
from semistruct.engines.native import abi, call, machine
from semistruct.engines.native.machine import Machine
from semistruct.engines.schedule import layout
from semistruct.engines.schedule.layout import Layout
from semistruct.recurrences.alignment import WARPING
from tests.engines import textbook
from tests.engines.both_forms import native_calls
from tests.user_semiring import UnrolledLog

RNG = np.random.default_rng(0)
SPANS = RNG.normal(size=(3, 9, 9, 1)).astype("f")
BRACKETS = ss.Recurrence("T[i, i+1] += w[i]; T[i, j] += T[i, k] * T[k, j]", "T[0, n]", w="n")


@pytest.fixture(autouse=True)
def _fresh():
    yield
    machine._fault.cache_clear()
    jax.clear_caches()


def log_z(spans):
    return ss.TreeCRF(spans).log_partition()


def with_gradient(spans):
    return jax.vmap(jax.value_and_grad(log_z))(spans)


def assert_is_right(found, spans=SPANS):
    expected = [textbook.tree(np.logaddexp.reduce, own.astype(float)) for own in spans]
    assert_allclose(found, expected, rtol=1e-6)


def in_a_process(name, **settings):
    command = [sys.executable, "-m", "tests.engines.native.processes", name]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def test_one_kernel_serves_every_shape():
    shapes = (1, 5, 5, 1), (33, 70, 70, 3), (2, 300, 300, 1)
    lowered = (jax.jit(with_gradient).lower(jax.ShapeDtypeStruct(s, "f")) for s in shapes)
    assert len({name for own in lowered for name in native_calls(own.as_text())}) == 1


@pytest.mark.parametrize("part", ["bytes", "charts"])
def test_a_checked_kernel_reports_a_fault(part, monkeypatch):
    numbers = Layout.numbers

    def halved(*arguments):
        found = numbers(*arguments).items()
        return {k: n // 2 if part in (k, k[-1]) else n for k, n in found}

    monkeypatch.setattr(Layout, "numbers", halved)
    with call.is_checked(True), pytest.raises(RuntimeError, match="outside its buffers"):
        jax.block_until_ready(jax.jit(with_gradient)(SPANS))


def test_names_in_rules_do_not_meet_those_of_the_kernel():
    rules = "sums[i, i+1, size] += total[i, size]; gradient[i, j] += sums[i, j, row]"
    rules += "; gradient[i, j] += gradient[i, k] * gradient[k, j]"
    tree = ss.Recurrence(rules, "gradient[0, steps]", total="steps row")
    scores = RNG.normal(size=(4, 6)).astype("f")
    found = jax.grad(lambda scores: tree(total=scores).evaluate(UnrolledLog()))(scores)
    assert_allclose(found, jax.nn.softmax(scores), atol=1e-6)


def test_lengths_are_clamped_in_the_kernel():
    """Below the distributions, which clamp them too."""
    program, pairs = WARPING.program().at({"n": 6, "m": 4}), RNG.normal(size=(6, 4)).astype("f")

    @jax.jit
    @jax.vmap
    def run(n, m):
        def total(pairs):
            return dispatch.total(ss.Log(), Problem(program, {"pairs": pairs}, {"n": n, "m": m}))

        return jax.value_and_grad(total)(pairs)

    n, m = np.array([[7, 2**31 - 1, -1, -(2**31), 3], [4, 2**30, 2, -5, 99]], np.int32)
    with call.is_checked(True):
        for wild, tame in zip(run(n, m), run(n.clip(0, 6), m.clip(0, 4)), strict=True):
            assert_array_equal(wild, tame)


def test_what_ran_before_leaves_no_trace():
    run = jax.jit(lambda s, n: jax.grad(lambda s: ss.TreeCRF(s, lengths=n).entropy().sum())(s))
    lengths = np.array([9, 4, 1])
    first = np.array(run(SPANS, lengths))
    for junk in np.nan, np.inf, 1e30:
        run(np.full_like(SPANS, junk), np.array([9, 9, 9])).block_until_ready()
        assert_array_equal(run(SPANS, lengths), first)
    assert np.isfinite(first).all()


@pytest.mark.parametrize(("words", "error"), [(2**22, RuntimeError), (2**26, MemoryError)])
def test_a_chart_that_is_too_large_is_an_error(words, error):
    run = jax.jit(lambda: BRACKETS(w=jax.numpy.zeros(words)).log_partition())
    with pytest.raises(error, match=r"(?i)out of memory|would take"):
        run().block_until_ready()
    assert_is_right(log_z(SPANS))


@pytest.mark.skipif("+avx2" not in machine.host().features, reason="needs a processor with AVX2")
def test_code_for_avx2(monkeypatch):
    ours = jax.jit(with_gradient)(SPANS)
    haswell = Machine(machine.host().triple, "haswell", "")
    monkeypatch.setattr(machine, "host", lambda: haswell)
    jax.clear_caches()
    with call.is_checked(True):
        theirs = jax.jit(with_gradient)(SPANS)
    assert_is_right(theirs[0])
    assert_allclose(theirs[1], ours[1], atol=1e-6)


def test_code_builds_for_arm(monkeypatch):
    arm, built = Machine("aarch64-unknown-linux-gnu", "neoverse-n1", ""), []

    def build(module, target):
        parsed, own = machine.optimised(str(module), target)
        built.append(own.emit_assembly(parsed))
        return "never_called"

    assert machine.obstacle() is None
    monkeypatch.setattr(machine, "host", lambda: arm)
    monkeypatch.setattr(machine, "loaded", build)
    jax.jit(with_gradient).lower(SPANS)
    call._compiled.cache_clear()
    assert any("fmla" in text and ".4s" in text for text in built)


def forbidden():
    raise PermissionError("no executable memory")


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda patch: patch.setitem(sys.modules, "llvmlite.binding", None), "does not load"),
        (lambda patch: patch.setattr(llvm, "check_jit_execution", forbidden), "does not allow"),
        (lambda patch: patch.setattr(abi, "installed_version", lambda: (1, 0)), "unknown"),
        (
            lambda patch: (
                patch.setattr(abi, "installed_version", lambda: (0, 9999)),
                patch.setattr(abi, "VERSION", (0, 9999)),
            ),
            "XLA refuses",
        ),
    ],
)
def test_without_native_code_the_plain_engine_runs_and_warns_once(spoil, reason, monkeypatch):
    machine._fault.cache_clear()
    spoil(monkeypatch)
    with pytest.warns(RuntimeWarning, match=f"{reason}.*SEMISTRUCT_KERNELS=0") as caught:
        lowered = jax.jit(log_z).lower(SPANS)
    assert len(caught) == 1
    assert not native_calls(lowered.as_text())
    with warnings.catch_warnings(action="error"):
        assert_is_right(lowered.compile()(SPANS))
        assert reason in ss.TreeCRF(SPANS).engine()


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_structures_are_those_of_the_header(tmp_path):
    def paths(structure, prefix):
        for name, kind in structure._fields_:
            yield from [] if name.startswith("unused") else [f"{prefix}.{name}"]
            yield from paths(kind, f"{prefix}.{name}") if hasattr(kind, "_fields_") else ()

    lines = ['#include "xla/ffi/api/c_api.h"']
    for path in (path for name, own in abi.STRUCTURES.items() for path in paths(own, name)):
        name, _, field = path.partition(".")
        lines.append(f"static_assert(offsetof(XLA_FFI_{name}, {field}) == {abi.offset_of(path)});")
    lines.append(f"static_assert(XLA_FFI_Extension_Metadata == {abi.METADATA_EXTENSION});")
    lines.append(f"static_assert(XLA_FFI_Error_Code_INTERNAL == {abi.INTERNAL_ERROR});")
    (tmp_path / "check.cc").write_text("\n".join(lines))
    options = ["-std=c++17", "-fsyntax-only", "-fpermissive", "-w", "-I", jax.ffi.include_dir()]
    subprocess.run(["c++", *options, tmp_path / "check.cc"], check=True)


def test_a_chart_in_tiles():
    spans = RNG.normal(size=(1, 170, 170, 1)).astype("f")
    with call.is_checked(True):
        found, marginals = jax.jit(with_gradient)(spans)
    assert_is_right(found, spans)
    # Every tree has each word, and one bracket fewer over more than a word.
    assert_allclose(np.diagonal(marginals[0]), 1, rtol=1e-5)
    assert_allclose(marginals.sum(), 2 * 170 - 1, rtol=1e-5)


def test_more_threads_are_planned_than_the_pool_has(monkeypatch):
    spans = RNG.normal(size=(40, 12, 12, 1)).astype("f")
    monkeypatch.setattr(call, "cores", lambda: 64)
    monkeypatch.setattr(layout, "_WORK_FOR_A_THREAD", 1)
    with call.is_checked(True):
        assert_is_right(jax.jit(with_gradient)(spans)[0], spans)


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2 or sys.platform != "linux", reason="needs to pick 2 cores")
def test_results_do_not_depend_on_the_number_of_threads():
    one, two = (in_a_process("digests", CORES=count) for count in "12")
    assert {tuple(plan) for plan in one["plans"]} == {(1, 1)}
    assert {tuple(plan) for plan in two["plans"]} == {(2, 1), (2, 2)}
    assert one["digests"] == two["digests"]
    assert {*map(len, two["digests"])} == {1}


@pytest.mark.slow
def test_threads_and_worker_processes_agree_and_then_rest():
    found = in_a_process("company")
    assert found["agrees"]
    # A thread that was left spinning would make it 1.
    assert found["busy"] < 0.1


@pytest.mark.slow
def test_a_cached_program_finds_its_kernel_in_a_new_process(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (in_a_process("cached", **settings) for _ in range(2))
    assert first["names"]
    assert first == {"score": 7, "names": second["names"], "hit": False}
    assert (second["score"], second["hit"]) == (7, True)
