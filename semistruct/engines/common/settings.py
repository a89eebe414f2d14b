"""The JAX settings under which the library's own code is traced."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def standard() -> Iterator[None]:
    """Standard promotion, whatever the caller's: masks multiply floats, and shapes broadcast.

    It decorates a function too. Rules of differentiation need that, since they are traced later.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
