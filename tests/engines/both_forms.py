import re

import jax

from semistruct.engines.native.machine import SWITCH


def native_calls(text):
    """The names of the native kernels in a lowered or compiled program."""
    return re.findall(r"semistruct_[0-9a-f]{32}", text)


def on_kernels_and_portably(function, monkeypatch, *arguments):
    """Each form is checked to be the one that was compiled."""
    results = []
    for switch in "10":
        monkeypatch.setenv(SWITCH, switch)
        jax.clear_caches()
        lowered = jax.jit(function).lower(*arguments)
        assert bool(native_calls(lowered.as_text())) == (switch == "1")
        results.append(lowered.compile()(*arguments))
    monkeypatch.delenv(SWITCH)
    jax.clear_caches()
    return results
