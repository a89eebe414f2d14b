"""A mistake is refused with its line, and with what to do."""

import numpy as np
import pytest

import semistruct as ss
from tests.recurrences import examples
from tests.recurrences.papers import PAPERS

BASE = "F[0] += 1\n"
TREE = "T[i, i+1] += 1\n"


@pytest.mark.parametrize(
    ("known", "line", "options", "advice"),
    [
        (BASE, "F[t] = F[t-1] * w[t-1]", {}, "adds to an item with +="),
        (BASE, "F[t] += F[t-1] * w[t-1", {}, "was never closed"),
        (BASE, "F[t] += F[t-1] / w[t-1]", {}, "with * and + alone"),
        (BASE, "F[t] += F[t-1] * w[t-1] * 2", {}, "put any other number in a weight"),
        (BASE, "F[t] += F[t-1] * w[print(t)]", {}, "print(t) is not an index"),
        (BASE, "F[t] += F[t-d] * w[t-1]", {}, "such as (t-d < t)"),
        (BASE, "F[t] += F[t-1] * w[-1]", {}, "from 0 up"),
        (BASE, "F[t] += F[t-1] * v[t-1] * w[t]", {}, 'such as v="n"'),
        (BASE, "F[t] += F[t-1] * w[t, a]", {}, 'is declared as w="n"'),
        (BASE, "F[t] += F[t-1, a] * w[t]", {}, "F has 2 indices here, but 1 in `F[0] += 1`"),
        (BASE, "w[t] += F[t-1]", {}, "no rule may build it"),
        (BASE, "F[t] += F[t] * w[t]", {}, "this is a cycle: F is built from itself"),
        (BASE, "F[t] += F[t+1] * w[t]", {}, "read before it can be known"),
        (BASE, "F[t] += F[s] * w[s] * w[t]", {}, "a comparison that orders them, such as (s < t)"),
        (BASE, "F[n] += F[n-1] * w[n-1]", {}, "n is a length, and not an index"),
        (BASE, "F[t] += F[t-1] * w[t] * v[t]", {"v": "K"}, "runs over an axis of size n and one of size K"),
        (BASE, "F[t] += F[t-1] * w[t]" + " * (u[a] + 1) * (v[a] + 1)" * 3, {"u": "K", "v": "L"}, "runs over an axis of size K and one of size L"),
        (BASE, "F[t] += F[t-1] * (w[t] + )", {}, "invalid syntax"),
        (BASE, "F[t] += F[t-1] * w[t])", {}, "unmatched ')'"),
        (BASE, "F[t] += F[t-1] * (w[t] + 1) ** 2", {}, "(w[t] + 1) ** 2 is not an item"),
        (BASE + "F[t] += G[t] * w[t]\n", "G[t] += F[t]", {}, "cycle"),
        (TREE, "T[i, j] += T[i, j] * w[i]", {"goal": "T[0, n]"}, "cycle"),
        ("T[i, i] += 1\n", "T[i, j] += T[i, k] * T[k, j] * w[k]", {"goal": "T[0, n]"}, "cycle"),
        (TREE, "T[i, j] += T[i, k] * w[k]", {"goal": "T[0, n]"}, "such as (k < j)"),
        (TREE, "T[i, i-1] += w[i]", {"goal": "T[0, n]"}, "ends before it starts"),
        ("", "F[t, c] += w[t-1]", {"goal": "F[n, c]"}, "nothing says how many values index 2 of F takes"),
        (BASE, "F[t+1] += F[t] * w[t] * (t < k)", {}, "the sum over k has no bound"),
        (BASE, "F[t+1] += F[t] * w[t] * t < 3", {}, "put a comparison in brackets"),
        (BASE, "F[t+1] += F[t] * w[t] * (t in w)", {}, "must compare by <"),
        (BASE, "F[t+1] += F[t] * w[t] * (t < 2 or t > 3)", {}, "is not an item"),
        (BASE, "F[t+1] += F[t] * w[t * t]", {}, "t * t is not an index"),
        (BASE, "F[t+1] += F[t] * v[w[t]]", {"v": "K"}, 'must be a table of integers. Declare its axes and the size that it indexes, such as w="n -> K"'),
        (BASE, "F[t+1] += F[t] * w[t] * x[t]", {"x": "n -> K"}, "x is a table, so it stands in an index"),
        (BASE, "F[t+1] += F[t] * w[x[t, t]]", {"x": "n -> n"}, 'is declared as x="n -> n"'),
        (BASE, "F[t+1] += F[t] * w[x[t]] * v[a]", {"x": "n -> K", "v": "K"}, "x[t] runs over an axis of size n and one of size K"),
        ("F[t] += w[t]\n", "F[b[e]] += F[a[e]] * w[e]", {"a": "n -> n", "b": "n -> n"}, "such as (a[e] < b[e])"),
        ("F[t] += w[t]\nF[t] += F[t-1]\n", "F[t] += F[t+1] * w[t]", {}, "no order of its entries suits `F[t] += F[t-1]` as well"),
        ("D[0, 0] += 1\n", "D[i, j] += D[i-1, j] * v[j, i] * w[i]", {"goal": "D[n, m]", "v": "n m"}, "order of the indices"),
    ],
)  # fmt: skip
def test_a_mistake_in_a_rule(known, line, options, advice):
    with pytest.raises(ValueError, match="In `") as error:
        ss.Recurrence(known + line, **({"goal": "F[n]", "w": "n"} | options))
    quoted = str(error.value).split("`")[1]
    assert quoted == line or (advice == "cycle" and quoted in known)
    assert advice in str(error.value)


@pytest.mark.parametrize(
    ("options", "quoted", "advice"),
    [
        ({"goal": "F[0]"}, 'goal="F[0]"', "names no length"),
        ({"goal": "G[n]"}, 'goal="G[n]"', "no rule builds G"),
        ({"goal": "F[n"}, 'goal="F[n"', "was never closed"),
        ({"w": "n, K"}, 'w="n, K"', "with spaces between"),
        ({"v": "n"}, 'v="n"', "no rule reads v"),
        ({"parts": "n"}, 'parts="n"', "Rename the weight"),
        ({"x": "n -> A"}, 'x="n -> A"', "no rule reads x"),
        ({"x": "n -> A B"}, 'x="n -> A B"', "and then the size that it indexes"),
    ],
)
def test_a_mistake_in_a_declaration(options, quoted, advice):
    with pytest.raises(ValueError, match=advice) as error:
        ss.Recurrence(BASE + "F[t] += F[t-1] * w[t-1]", **({"goal": "F[n]", "w": "n"} | options))
    assert f"`{quoted}`" in str(error.value)


WARP = "D[0, j] += 1; D[i, j] += (D[i-1, j-1] + D[i-1, j] + D[i, j-1]) * c[i-1, j-1]"


@pytest.mark.parametrize(("goal", "size"), [("D[n, j]", "m"), ("D[i, m]", "n")])
def test_a_label_that_looks_like_a_position_draws_a_warning(goal, size):
    with pytest.warns(
        UserWarning, match=rf"{size} is not a length.*pass lengths=\('.', '{size}'\)"
    ):
        ss.Recurrence(WARP, goal=goal, c="n m")


def test_the_advice_for_a_free_end_sums_over_it():
    c = np.random.default_rng(0).normal(size=(3, 4))
    chart = np.zeros((4, 5))
    chart[0] = 1
    for i, j in np.ndindex(c.shape):
        chart[i + 1, j + 1] = (chart[i, j] + chart[i, j + 1] + chart[i + 1, j]) * np.exp(c[i, j])
    free = ss.Recurrence(WARP, goal="D[n, j]", lengths=("n", "m"), c="n m")
    np.testing.assert_allclose(free(c=c).log_partition(), np.log(chart[-1].sum()), rtol=1e-5)


def test_lengths_are_named_and_not_given():
    with pytest.raises(TypeError, match="Pass their numbers when you call"):
        ss.Recurrence(WARP, goal="D[n, m]", lengths=(3, 4), c="n m")
    with pytest.raises(ValueError, match="Rename the weight"):
        ss.Recurrence(BASE + "F[t+1] += F[t] * lengths[t]", goal="F[n]", lengths="n")


@pytest.mark.parametrize(
    ("x", "got"), [([0.0, 1.0], "float"), ([True, False], "bool"), ("ab", "text. Number")]
)
def test_a_table_that_is_not_of_integers(x, got):
    with pytest.raises(ValueError, match=rf"In `D.*`: x, .* must hold integers; got {got}"):
        PAPERS["edit distance"].recurrence(x=x, y=[0], replace=0.0, delete=0.0, insert=0.0)


def test_a_chart_that_is_too_large():
    text = np.zeros(10**5, int)
    with pytest.raises(ValueError, match=r"In `D.*n=100,000.*the chart of D.*abs\(i - j\) <= 50"):
        PAPERS["edit distance"].recurrence(x=text, y=text, replace=0.0, delete=0.0, insert=0.0)


def test_rules_with_no_base_case():
    with pytest.raises(ValueError, match="Is there a base case"):
        ss.Recurrence("F[t] += F[t-1] * w[t-1]", goal="F[n]", w="n")


def test_an_array_in_place_of_axes():
    with pytest.raises(TypeError, match="Pass its array when you call"):
        ss.Recurrence(BASE + "F[t] += F[t-1] * w[t-1]", goal="F[n]", w=np.zeros(3))


def test_control_characters_are_quoted_as_text():
    with pytest.raises(ValueError, match=r"\\x1b") as error:
        ss.Recurrence("F[0] += \x1b[2J", goal="F[n]")
    assert "\x1b" not in str(error.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pair": None}, r"In `S\[i, j\] \+= S\[i, k\].*`: pair, .* has no array"),
        ({"pairs": np.zeros((4, 4))}, "pairs is not one of the weights: unpaired, pair"),
        ({"pair": np.zeros(4)}, r"In `.*pair\[k, j-1\]`: pair, .* must have 2 axes"),
        ({"pair": np.zeros((4, 5))}, r"size 4 and not 5, since unpaired \[4\] makes n = 4"),
        ({"pair": np.zeros((4, 4), bool)}, "pair must hold real log-scores"),
        ({"lengths": 5}, "lengths must be from 0 to 4"),
        ({"lengths": {"m": 2}}, r'lengths=\{"n": ...\}'),
        ({"pair": np.zeros((2, 4, 4)), "lengths": [1, 2, 3]}, "must broadcast together"),
    ],
)
def test_a_mistake_in_the_arrays(arguments, message):
    given = {"unpaired": np.zeros(4), "pair": np.zeros((4, 4))} | arguments
    with pytest.raises(ValueError, match=message):
        examples.NUSSINOV(**{name: value for name, value in given.items() if value is not None})


def test_a_grid_takes_its_lengths_by_name():
    with pytest.raises(ValueError, match=r'goal="D\[n, m\]".*lengths=\{"n": ..., "m": ...\}'):
        examples.WARPING(near=np.zeros((3, 3)), lengths=[2, 2])


def test_a_mistake_in_parts():
    dist = examples.NUSSINOV(unpaired=np.zeros(4), pair=np.zeros((4, 4)))
    with pytest.raises(ValueError, match="bonus must be a dict by weight"):
        dist.tilt(np.zeros(4))
    with pytest.raises(ValueError, match="allowed has 'pairs', which is not one of the weights"):
        dist.condition(allowed={"pairs": np.ones((4, 4))})
    with pytest.raises(ValueError, match=r"bonus\['pair'\] must have shape"):
        dist.tilt({"pair": np.zeros((3, 3))})
    with pytest.raises(ValueError, match="must have every weight, but has no 'unpaired'"):
        dist.to_parts({"pair": np.zeros((4, 4), int)})
    with pytest.raises(ss.IntractableError, match="allowed="):
        dist.condition({"pair": np.zeros((4, 4), int)})
