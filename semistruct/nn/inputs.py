"""What every layer does with its word vectors first."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from semistruct.distributions.shared import checks

Hidden: TypeAlias = Float[ArrayLike, "*batch n features"]
Lengths: TypeAlias = Int[ArrayLike, "*batch"] | None
Mask: TypeAlias = Shaped[ArrayLike, "*batch n"] | None


def words_only(
    hidden: Hidden, features: int, lengths: Lengths, mask: Mask = None
) -> Float[Array, "*batch n features"]:
    """`hidden`, checked, with zeros in its padding, so that nothing there reaches a gradient."""
    vectors = checks.as_scores("hidden", hidden)
    checks.check_shape("hidden", vectors.shape, ["n", "features"], None)
    sizes = {"n": vectors.shape[-2], "features": features}
    checks.check_shape("hidden", vectors.shape, ["n", "features"], sizes)
    kept = {"hidden": jnp.ones(vectors.shape[:-1], bool)}
    if lengths is not None:
        counts = checks.as_lengths("lengths", lengths, "n", sizes["n"])
        kept["lengths"] = jnp.arange(sizes["n"]) < counts[..., None]
    if mask is not None:
        kept["mask"] = checks.as_mask("mask", mask)
        checks.check_shape("mask", kept["mask"].shape, ["n"], sizes)
    batches = {name: flags.shape[:-1] for name, flags in kept.items()}
    checks.broadcast_batches(batches)
    checks.warn_of_new_axes(batches, ["lengths", "mask"])
    return jnp.where(
        (kept.get("lengths", True) & kept["hidden"] & kept.get("mask", True))[..., None], vectors, 0
    )
