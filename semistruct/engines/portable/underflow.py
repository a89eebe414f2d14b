"""The guards of a loop's products, gathered so that one branch after the loop can test them all.

A branch in a loop makes an accelerator wait for the host. A CPU branches for next to nothing, and
so still takes each product exactly just where that is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from semistruct.engines.common import lazy
from semistruct.semirings.values import Value


@dataclass
class UnderflowFlags:
    """Those of one step."""

    found: Bool[Array, ""] = field(default_factory=lambda: jnp.array(False))

    def product(self, exact: Callable[[], Value], attempt: Callable[..., tuple]) -> Value:
        """`exact()`, or the first result of `GuardedMap.attempt`, whose flag is then noted."""
        result, flag = lax.platform_dependent(
            cpu=lambda: (exact(), jnp.array(False)), default=partial(attempt, skips=False)
        )
        self.found |= flag
        return result


def settled(is_inexact: Bool[Array, ""], found: Any, exact: Callable, *arguments: Any) -> Any:
    """What a loop `found`, or if any step set its flag, `exact(*arguments)`."""

    def tested() -> Any:
        again = partial(lazy.call, exact, found, *arguments)
        return lax.cond(is_inexact, again, lambda: found)

    return lax.platform_dependent(cpu=lambda: found, default=tested)
