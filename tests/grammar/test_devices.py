"""Grammars on accelerators, read from their lowered programs, and under JAX's strict settings."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from benchmarks import lowered
from semistruct.grammar import prefixes, programs
from tests.grammar.examples import AWKWARD, NULLABLE

KEY, WORDS = jax.random.key(0), ["a", "b"]
PROGRAMS = ["evaluate", "divergence", "log_count", "rule_counts", "marginals", "chart"]
QUESTIONS = {
    "sample": lambda g: g.parse(WORDS).score(g.parse(WORDS).sample(KEY)),
    "top_k": lambda g: g.parse(WORDS).top_k(2)[1],
    "log_prob": lambda g: g.parse(WORDS).log_prob(g.best_tree(WORDS)),
    "marginals": lambda g: g.parse(WORDS).marginals(),
    "entropy": lambda g: g.parse_batch([WORDS, []]).entropy(),
    "counts": lambda g: [g.parse(WORDS).count(), g.parse(WORDS).log_count()],
    "kl": lambda g: g.parse(WORDS).kl_divergence(
        g.with_log_weights(2 * g.log_weights).parse(WORDS)
    ),
    "em": lambda g: g.inside_outside([WORDS], steps=1)[0].log_weights,
    "prefixes": lambda g: g.prefix_log_probs(WORDS),
    "gradient": lambda g: (
        jax.grad(lambda g: g.normalised().next_word_log_probs(WORDS)[0])(g).log_weights
    ),
}


@pytest.mark.parametrize(
    ("text", "question"),
    [
        pytest.param(AWKWARD, "sample", id="sample", marks=pytest.mark.slow),
        *(
            pytest.param(NULLABLE, name, id=f"{name}, empty", marks=pytest.mark.exhaustive)
            for name in QUESTIONS
            if name != "gradient"
        ),
    ],
)
def test_no_branch_runs_in_a_loop(monkeypatch, text, question):
    """Trees are read outside `jit`, so this looks at each program that a question runs."""
    branches = []

    def lowered_too(run, rules, *arguments):
        for platform in "cuda", "tpu":
            course = lowered.course(partial(run, rules), *arguments, platform=platform)
            branches.append(course.branches_in_loops)
        return run(rules, *arguments)

    for module, name in [*((programs, name) for name in PROGRAMS), (prefixes, "_log_probs")]:
        monkeypatch.setattr(module, name, partial(lowered_too, getattr(module, name)))
    QUESTIONS[question](ss.Grammar.from_string(text))
    assert set(branches) == {0}


@pytest.mark.exhaustive
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_nor_with_traced_weights(platform):
    grammar = ss.Grammar.from_string(NULLABLE)
    assert lowered.course(QUESTIONS["gradient"], grammar, platform=platform).branches_in_loops == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("question", QUESTIONS)
def test_strict_promotion(question):
    grammar = ss.Grammar.from_string(NULLABLE)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert not np.isnan(QUESTIONS[question](grammar)).any()


@pytest.mark.exhaustive
def test_no_nan_arises_on_the_way(monkeypatch):
    # Each operation is compiled by itself, so the chart is kept as small as it can be.
    monkeypatch.setattr("semistruct.grammar.programs.padded_size", lambda _: 3)
    grammar = ss.Grammar.from_string("S -> S S [0.2] | A 'b' [0.3] | [0.5]\nA -> 'a' [1] | A [0]")
    with jax.debug_nans(True), jax.disable_jit(True):
        answers = {name: ask(grammar) for name, ask in QUESTIONS.items()}
    assert not any(np.isnan(answer).any() for answer in answers.values())
    assert_allclose(answers["prefixes"], grammar.prefix_log_probs(WORDS), rtol=1e-5)
