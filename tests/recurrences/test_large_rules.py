"""Long texts, long steps, and the limits on both."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct.engines.rules import analysis, enumeration

STEP = "F[0] += 1; F[t+1] += F[t]"
# Past the depth of Python's calls.
LONG = 1100


def derivations(recurrence, **sizes):
    rules = recurrence._rules
    return enumeration.derivations(*rules.regular, sizes, 10_000)


def chain(count, closed_by="F0"):
    links = [f"F{number + 1}[t] += F{number}[t]" for number in reversed(range(count))]
    lines = [*links, "F0[0] += 1", f"F0[t+1] += {closed_by}[t] * w[t]"]
    return ss.Recurrence("\n".join(lines), goal=f"F{count}[n]", w="n")


@pytest.mark.parametrize("is_ring", [False, True])
def test_each_rule_of_a_chain_is_visited_a_few_times(is_ring, monkeypatch):
    visits, zone_of = [], analysis.zone_of
    monkeypatch.setattr(analysis, "zone_of", lambda *given: visits.append(1) or zone_of(*given))
    program = chain(150, f"F{150 * is_ring}")._rules.program()
    assert program.items == [f"F{number}" for number in range(151)]
    assert 150 < len(visits) < 30 * 150


def test_a_long_chain_is_read_and_listed():
    assert derivations(chain(LONG), n=1) == [{("w", (0,)): 1}]


@pytest.mark.parametrize(
    ("right", "count"),
    [
        pytest.param("F[t] * (" + " + ".join(["w[t]"] * LONG) + ")", LONG, id="sum"),
        pytest.param("F[t]" + " * w[t]" * 3 * LONG, 1, id="product"),
        pytest.param("(" * 1000 + "F[t]" + " * w[t])" * 1000, 1, id="brackets"),
        pytest.param("(" * 250 + "F[t]" + " * w[t] + F[t])" * 250, 251, id="Horner's rule"),
        pytest.param("F[t" + "+1-1" * 500 + "] * w[t]", 1, id="offsets"),
    ],
)
def test_long_expressions(right, count):
    recurrence = ss.Recurrence(f"F[0] += 1; F[t+1] += {right}", goal="F[n]", w="n")
    assert repr(recurrence).endswith("time: O(n), memory: O(n)")
    assert len(derivations(recurrence, n=1)) == count


def test_a_product_over_many_labels():
    def path(count):
        moves = "".join(f" * m[a{number}, a{number + 1}] * w[t]" for number in range(count))
        return ss.Recurrence(STEP + moves, goal="F[n]", m="K K", w="n")

    assert repr(path(LONG)).endswith("memory: O(n)")
    m, w = np.random.default_rng(0).normal(size=(2, 2)), np.array([0.5, -1])
    expected = 2 * np.log(np.linalg.matrix_power(np.exp(m), 10).sum()) + 10 * w.sum()
    assert_allclose(path(10)(m=m, w=w).log_partition(), expected, rtol=1e-5)


def test_the_text_is_laid_out_as_python_allows():
    text = """
    (F[0x0]) += (1);  # Not a bracket: ( [ ; \\
    F[(t) + 1,] += \\
        F[1 + t - (2 - 1)] * (  # + v
            (w)[t] + ((v[()]))
        )
    """
    plain = "F[0] += 1; F[t+1] += F[t] * (w[t] + v)"
    first, second = (
        ss.Recurrence(t, goal="F[n]", w="n", v="")._rules.statements for t in (text, plain)
    )
    assert [rule[:2] for rule in first] == [rule[:2] for rule in second]


TREE = "T[i, i+1] += 1; T[i, j] += T[i, k0]"
PAST_A_LIMIT = {
    "100,000 items and weights": (STEP + " * w[t]" * 100_000, {}),
    "limit of 1,000$": (STEP + " * " + "(" * 1001 + "w[t]" + ")" * 1001, {}),
    "limit of 200$": (STEP + " * w[" + "(" * 200 + "t" + ")" * 200 + "]", {}),
    "1,000 signs": (STEP + " * w[t" + "+1" * 1001 + "]", {}),
    "65 axes, past the limit of 64": (STEP + " * w[" + "t, " * 65 + "]", {}),
    "66 axes, past the limit of 64": (STEP + " * w[t]", {"w": "n " * 66}),
    "a number past the limit": (STEP + f" * w[t+{10**400}]", {}),
    "101 positions, past the limit of 100": (
        TREE + "".join(f" * T[k{k}, k{k + 1}]" for k in range(100)) + " * T[k100, j] * w[i]",
        {"goal": "T[0, n]"},
    ),
    "1,024 products": (
        STEP + "".join(f" * (w[a{a}, a{b}] + 1)" for a in range(20) for b in range(a)),
        {"w": "K K"},
    ),
    "is not an item": (STEP + " / w[t]" * 10_000, {}),
}


@pytest.mark.parametrize("message", PAST_A_LIMIT)
def test_a_refusal_names_the_limit(message):
    text, options = PAST_A_LIMIT[message]
    with pytest.raises(ValueError, match=message) as error:
        ss.Recurrence(text, **({"goal": "F[n]", "w": "n"} | options))
    assert len(str(error.value)) < 1500


SEQUENCE = "F[0, b] += w[0, b]; F[t+1, b] += F[t, b] * w[t, b]", "F[n, b]", "n K"
GRID = "D[0, 0] += 1; D[i, j] += (D[i-1, j] + D[i, j-1]) * w[i, j]", "D[n, m]", "n+1 m+1"
SPANS = "T[i, i+1] += w[i]; T[i, j] += T[i, k] * T[k, j]", "T[0, n]", "n"


@pytest.mark.parametrize("far", [100, 10**12])
@pytest.mark.parametrize(
    ("known", "step"),
    [
        (SEQUENCE, "F[t+{0}, b] += F[t, b]"),
        (SEQUENCE, "F[t, b] += G[t-{0}, b]; G[t, b] += F[t, b] * w[t, b]"),
        (SEQUENCE, "F[{0}, b] += 1"),
        (SEQUENCE, "F[t+1, b] += F[t, b] * w[t+{0}, b]"),
        (SEQUENCE, "F[t+1, b+{0}] += F[t, b]"),
        (SEQUENCE, "F[t+1, b] += F[t, b+{0}]"),
        (SEQUENCE, "F[t+1, b] += F[t, b] * w[t, a-{0}]"),
        (GRID, "D[i+{0}, j] += D[i, j]"),
        (GRID, "D[i, j+{0}] += D[i, j]"),
        (GRID, "D[i, j] += G[i, j]; G[i, j] += D[i-{0}, j] + D[i, j-{0}]"),
        (SPANS, "T[i, j] += T[i+{0}, j]"),
        (SPANS, "T[i, j] += T[i, k] * T[k+{0}, j]"),
        (SPANS, "T[i, j] += T[i, i+{0}] * T[i+{0}, j]"),
        (SPANS, "T[i, i+{0}] += w[i]"),
    ],
)  # fmt: skip
def test_a_step_that_cannot_fit_leaves_no_term(known, step, far):
    def terms(text, size):
        program = ss.Recurrence(text, goal=goal, w=axes)._rules.program()
        sized = program.at(dict.fromkeys("nmK", size))
        return sized.items, [(term.head, term.antecedents, term.weights) for term in sized.terms]

    text, goal, axes = known
    assert terms(f"{text}; {step.format(far)}", 20) == terms(text, 20)
    assert terms(f"{text}; {step.format(far)}", 2 * far) != terms(text, 2 * far)


def test_a_long_step_counts_where_it_fits():
    steps = ss.Recurrence(STEP + "; F[t+12] += F[t] * w[t]", goal="F[n]", w="n")
    for n, count in (11, 1), (12, 2), (14, 4):
        assert steps(w=np.zeros(n)).evaluate(ss.Count()) == count


@pytest.mark.parametrize(
    ("text", "goal", "axes"),
    [
        ("F[0] += 1; F[t+10000000000] += F[t] * w[t]; G[t+10000000000] += F[t]", "G[n]", "n"),
        pytest.param("D[i+10000, j] += w[i, j]", "D[n, m]", "n m+1", marks=pytest.mark.slow),
        pytest.param("T[i, i+10000] += w[i]", "T[0, n]", "n", marks=pytest.mark.slow),
    ],
)
def test_a_goal_that_cannot_fit_has_no_derivation(text, goal, axes):
    dist = ss.Recurrence(text, goal=goal, w=axes)(w=np.zeros([5] * len(axes.split())))
    assert dist.log_partition() == -np.inf
    assert not dist.marginals()["w"].any()
    assert np.all(dist.argmax()["w"] == -1)
