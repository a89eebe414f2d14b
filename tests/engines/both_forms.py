import re

import jax

from semistruct.engines.native.machine import SWITCH

MARK = "xla_cpu_small_call"


def native_calls(text):
    """The names of the native kernels in a lowered or compiled program."""
    return re.findall(r"semistruct_[0-9a-f]{32}", text)


def has_kernel(text):
    return MARK in text or bool(native_calls(text))


def on_kernels_and_portably(function, monkeypatch, *arguments):
    """Each form is checked to be the one that was compiled."""
    results = []
    for switch in "10":
        monkeypatch.setenv(SWITCH, switch)
        jax.clear_caches()
        lowered = jax.jit(function).lower(*arguments)
        assert has_kernel(lowered.as_text()) == (switch == "1")
        results.append(lowered.compile()(*arguments))
    monkeypatch.delenv(SWITCH)
    jax.clear_caches()
    return results
