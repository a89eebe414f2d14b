"""The layers inside PyTorch, against its own autograd and pytorch-crf."""

import jax
import jax.numpy as jnp
import pytest
import torch
import torchcrf
from torch.testing import assert_close

import semistruct as ss

pytestmark = pytest.mark.slow


def normal(*shape, dtype=torch.float32):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(*shape, generator=generator, dtype=dtype).requires_grad_()


def test_first_and_second_derivatives_in_float64():
    @ss.torch.wrap
    def answers(scores, lengths):
        dist = ss.LinearChainCRF(scores["emissions"], *scores["moves"], lengths=lengths)
        return {
            "log Z": dist.log_partition(),
            "best": [dist.argmax(), None],
            "marginals": dist.marginals(),
        }

    def floats(emissions, transitions):
        found = answers(
            {"emissions": emissions, "moves": (transitions,)}, lengths=torch.tensor([3, 2])
        )
        assert (found["best"][0].dtype, found["best"][0][1, 2], found["best"][1]) == (
            torch.int64,
            -1,
            None,
        )
        return found["log Z"], found["marginals"]

    arguments = normal(2, 3, 2, dtype=torch.float64), normal(2, 2, dtype=torch.float64)
    assert torch.autograd.gradcheck(floats, arguments)
    assert torch.autograd.gradgradcheck(floats, arguments)


def test_any_order_and_only_what_needs_a_gradient():
    power = ss.torch.wrap(lambda x, y, count, scale: (scale * y * x**count, x > 0))
    found = x = torch.tensor(2.0, requires_grad=True)
    found, is_positive = power(x, torch.tensor(3.0), 4, scale=0.5)
    for expected in 48, 72, 72:
        (found,) = torch.autograd.grad(found, x, create_graph=True)
        assert found.item() == expected
    assert is_positive.dtype == torch.bool


def test_a_shape_is_compiled_once(caplog):
    traces = []

    @ss.torch.wrap
    def best(arcs, k, temperature):
        traces.append(k)
        return ss.DependencyCRF(arcs / temperature).top_k(k)[1]

    best(normal(2, 4, 4), 2, 1.0).sum().backward()
    with jax.log_compiles():
        best(normal(2, 4, 4).transpose(1, 2), 2, 0.5).sum().backward()
    assert not caplog.messages
    assert best(normal(2, 4, 4), 3, 1.0).shape == (3, 2)
    assert traces == [2, 3]


def test_nothing_is_copied_and_a_change_in_place_is_noticed():
    from semistruct.torch.bridge import _as_array, _as_tensor

    tensor, array = normal(64, 64), jnp.ones((64, 64))
    assert jax.device_put(_as_array(tensor)).unsafe_buffer_pointer() == tensor.data_ptr()
    assert _as_tensor(tensor.device, array).data_ptr() == array.unsafe_buffer_pointer()
    square = ss.torch.wrap(jnp.square)(doubled := 2 * tensor)
    doubled.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        square.sum().backward()
    with pytest.raises(OverflowError, match="an integer tensor must be from"):
        ss.torch.wrap(jnp.square)(torch.tensor(2**40))


def test_a_result_may_be_changed_in_place():
    x = normal(64, 64)
    same, grown = ss.torch.wrap(lambda x: (x, jnp.exp(x)))(x)
    before = x.detach().clone()
    for result in same, grown:
        result.mul_(2)
    (same + grown).sum().backward()
    assert_close([x.detach(), x.grad], [before, 2 + 2 * before.exp()])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    emissions = normal(2, 3, 2, dtype=dtype)
    ss.torch.wrap(lambda own: ss.LinearChainCRF(own).log_partition())(emissions).sum().backward()
    assert_close(emissions.grad, emissions.detach().float().softmax(-1).to(dtype))


@pytest.mark.parametrize("batch_first", [False, True])
def test_the_crf_is_that_of_pytorch_crf(batch_first):
    torch.manual_seed(0)
    theirs, ours = torchcrf.CRF(4, batch_first), ss.torch.CRF(4, batch_first)
    ours.load_state_dict(theirs.state_dict())
    assert (repr(ours), [*ours.state_dict()]) == (repr(theirs), [*theirs.state_dict()])
    given = (
        normal(3, 7, 4),
        torch.randint(4, (3, 7)),
        torch.arange(7) < torch.tensor([[7], [1], [4]]),
    )
    emissions, tags, mask = (own if batch_first else own.transpose(0, 1) for own in given)
    assert ours.decode(emissions, mask.byte()) == theirs.decode(emissions, mask)
    assert_close(ours(emissions, tags), theirs(emissions, tags, torch.ones_like(mask)))
    for reduction in "none", "sum", "mean", "token_mean":
        values = (
            ours(emissions, tags.where(mask, -100), mask, reduction),
            theirs(emissions, tags, mask, reduction),
        )
        gradients = (
            torch.autograd.grad(v.sum(), [given[0], *own.parameters()])
            for v, own in zip(values, (ours, theirs), strict=True)
        )
        assert_close(*values)
        assert_close(*gradients)


def test_the_crf_skips_holes_and_names_bad_input():
    crf, emissions, tags = (
        ss.torch.CRF(3, True),
        normal(1, 4, 3),
        torch.tensor([[-100, 2, -100, 1]]),
    )
    kept = emissions[:, 1::2]
    assert_close(crf(emissions, tags, tags >= 0), crf(kept, tags[:, 1::2]))
    assert crf.decode(emissions, tags >= 0) == crf.decode(kept)
    for arguments, message in [
        ((emissions, tags), "tags must be from 0 to 2 where the mask is on; got -100"),
        ((emissions[0], tags), r"emissions must have shape \[batch, n, 3\]"),
        ((emissions, tags.T), "tags must have the first two axes of emissions"),
        ((emissions, tags, None, "max"), "reduction must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            crf(*arguments)
