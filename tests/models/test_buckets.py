from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from semistruct.models.buckets import Buckets, Example, best_limits

LENGTHS = st.lists(st.integers(1, 14), min_size=1, max_size=30)


@given(LENGTHS, st.integers(1, 4))
def test_limits_need_the_least_padding(lengths, most):
    def cells(limits):
        return sum(min(limit for limit in limits if limit >= length) for length in lengths)

    every = [[*lower, max(lengths)] for k in range(most) for lower in combinations(set(lengths), k)]
    assert len(best_limits(lengths, most)) <= most
    assert cells(best_limits(lengths, most)) == min(map(cells, every))


@given(LENGTHS, st.integers(1, 4), st.integers(1, 40))
def test_every_example_comes_once_in_few_shapes(lengths, shapes, words):
    examples = [Example(np.full((n, 2), i), {"y": np.full(n, i)}) for i, n in enumerate(lengths)]
    buckets = Buckets.for_training(examples, words, shapes)
    batches = list(buckets.batches(np.random.default_rng(0)))
    assert len(batches) == len(buckets)
    assert len({batch.features.shape for _, batch in batches}) <= shapes
    assert sorted(np.concatenate([positions for positions, _ in batches])) == list(
        range(len(lengths))
    )
    for positions, batch in batches:
        assert not batch.lengths[len(positions) :].any()
        for position, targets, length in zip(
            positions, batch.targets["y"], batch.lengths, strict=False
        ):
            assert targets.tolist() == [position] * lengths[position] + [-1] * (
                len(targets) - length
            )


def test_one_long_example_does_not_pad_the_others():
    examples = [Example(np.zeros((n, 1))) for n in [5000, *[3, 8, 20] * 50]]
    batches = Buckets.for_training(examples, 512, shapes=1).batches()
    assert sum(batch.features.size for _, batch in batches) < 2 * (5000 + 31 * 50)


@given(LENGTHS, st.integers(1, 5000))
def test_batches_shrink_as_analyses_grow(lengths, analyses):
    examples = [Example(np.zeros((n, 1))) for n in lengths]
    batches = list(Buckets.for_prediction(examples, analyses).batches())
    assert sum(len(positions) for positions, _ in batches) == len(lengths)
    assert all(len(batch.lengths) * analyses <= max(512, analyses) for _, batch in batches)
