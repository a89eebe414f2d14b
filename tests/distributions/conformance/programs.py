"""Any JAX program: meshes, export with a symbolic batch, strict settings, and no `jit` at all."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from tests.distributions.conformance.suite import LENGTHS, SAMPLES, TOP, WORDS, Suite, close
from tests.engines.both_forms import native_calls


class Programs(Suite):
    """Types are checked as a program is traced, so most of these need compile nothing."""

    def every_method(self, scores, lengths):
        """Each result has the batch as its first axis."""
        dist, other = (self.build(s, lengths) for s in (scores, jax.tree.map(jnp.tanh, scores)))
        y, marginals = dist.mbr(), dist.marginals()

        def loss(scores):
            moved = self.build(scores, lengths)
            return (
                jnp.nan_to_num(moved.log_prob(y), neginf=0).sum() + (moved.marginals() ** 2).sum()
            )

        results = [y, marginals, dist.log_prob(y), dist.to_parts(y), jax.grad(loss)(scores)]
        results += [dist.expected_counts(), dist.expectation(marginals), dist.log_marginal(y)]
        results += [dist.condition(allowed=marginals > 0).tilt(marginals).log_partition()]
        results += [dist.sample(jax.random.key(0))]
        if "best" not in self.intractable:
            results += [dist.argmax(), dist.max_marginals(), dist.log_count()]
            results += [dist.kl_divergence(other), dist.with_temperature(2.0).max_score()]
            results += [jnp.moveaxis(found, 0, 1) for found in dist.top_k(TOP)]
            results += [jax.grad(lambda s: self.build(s, lengths).entropy().sum())(scores)]
        return results

    def arguments(self, batch=LENGTHS.shape, sharding=None):
        def like(array):
            return jax.ShapeDtypeStruct(batch + array.shape[1:], array.dtype, sharding=sharding)

        return jax.tree.map(like, (self.draw(), LENGTHS.astype(np.int32)))

    def test_shard_map_under_strict_promotion(self):
        mesh, by_example = AbstractMesh((2,), ("batch",)), PartitionSpec("batch")
        mapped = jax.shard_map(
            self.every_method, mesh=mesh, in_specs=by_example, out_specs=by_example
        )
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            traced = jax.jit(mapped).trace(
                *self.arguments(sharding=NamedSharding(mesh, by_example))
            )
            assert native_calls(traced.lower(lowering_platforms=("cpu",)).as_text())

    def test_explicit_axes(self):
        mesh = AbstractMesh((2,), ("batch",), (AxisType.Explicit,))
        arguments = self.arguments(sharding=NamedSharding(mesh, PartitionSpec("batch")))
        with jax.sharding.use_abstract_mesh(mesh):
            traced = jax.jit(self.every_method).trace(*arguments)
            traced.lower(lowering_platforms=("cpu",))
        assert {result.sharding.spec[0] for result in traced.jaxpr.out_avals} == {"batch"}

    def test_export_with_a_symbolic_batch(self):
        arguments, platforms = (
            self.arguments(jax.export.symbolic_shape("b")),
            ("cpu", "cuda", "tpu"),
        )
        exported = jax.export.export(jax.jit(self.every_method), platforms=platforms)(*arguments)
        assert {str(result.shape[0]) for result in exported.out_avals} == {"b"}
        assert not re.search(r"custom_call @(\w*callback|semistruct)", exported.mlir_module())

    def test_a_function_of_a_distribution_is_serialised(self):
        dist, truths = self.case()
        like = jax.export.symbolic_args_specs(dist, "b, ...")
        exported = jax.export.export(jax.jit(lambda dist: dist.log_partition()))(like)
        loaded = jax.export.deserialize(exported.serialize())
        close(loaded.call(dist), [truth.log_partition for truth in truths])

    def test_no_nan_arises_operation_by_operation(self):
        scores = {name: array[:3] for name, array in self.draw("forbidden").items()}
        expected = self.every_method(scores, LENGTHS[:3])
        with jax.debug_nans(), jax.disable_jit():
            jax.tree.map(close, self.every_method(scores, LENGTHS[:3]), expected)

    def test_padding_outside_jit_changes_nothing(self):
        def methods(scores, lengths):
            dist = self.build(scores, lengths)
            best = () if "best" in self.intractable else (dist.argmax(), dist.top_k(TOP))
            return dist.marginals(), dist.sample(jax.random.key(0), (2, SAMPLES // 2)), best

        as_given = jax.jit(methods)
        for kind in "mild", "flat":
            arguments = self.draw(kind, batch=(5,)), LENGTHS[:5]
            jax.tree.map(close, methods(*arguments), as_given(*arguments))

    def test_other_lengths_compile_nothing(self, caplog):
        def run(words):
            dist = self.build_long(self.draw(batch=(), words=words))
            return dist.marginals(), dist.log_prob(dist.mbr())

        run(WORDS + 1)
        with jax.log_compiles():
            run(WORDS + 3)
        assert not caplog.messages
