"""Small sets of rules, drawn at random."""

from itertools import count

import numpy as np

import semistruct as ss
from semistruct.engines.rules import enumeration

ITEMS = "ABC"


def at(name, offset=0):
    return f"{name}{offset:+}" if offset else name


class Writer:
    """An item may read those before it in its own cell, and any item in an earlier cell."""

    def __init__(self, seed, has_sums=False):
        self.rng, self.weights, self.lines = np.random.default_rng(seed), {}, []
        self.has_sums = has_sums
        self.items = ITEMS[: self.pick(1, 2, 2, 3)]
        self.is_labelled = {item: self.pick(False, False, True) for item in self.items}

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def item(self, name, positions, label):
        labels = [self.pick(label, label, label, "0", at(label, -1))] * self.is_labelled[name]
        return f"{name}[{', '.join([*positions, *labels])}]"

    def weight(self, sizes):
        """Over some of the variables in `sizes`."""
        names = [name for name in self.rng.permutation([*sizes]) if self.rng.random() < 0.6][:3]
        name = f"w{len(self.weights)}"
        moves = {n: sizes[n] != "K" for n in names}
        axes = [at(sizes[n], self.pick(0, 1, 1) * moves[n]) for n in names]
        indices = [at(n, self.pick(0, 0, -1) * moves[n]) for n in names]
        self.weights[name] = " ".join(axes)
        return f"{name}[{', '.join(indices)}]" if names else name

    def bracket(self, sizes, depth=1):
        """A sum of products of weights, which may have different labels, or brackets in them."""

        def operand():
            is_nested = depth and self.rng.random() < 0.2
            return self.bracket(sizes, depth - 1) if is_nested else self.weight(sizes)

        return f"({' * '.join(operand() for _ in range(self.pick(1, 1, 2)))} + {operand()})"

    def rule(self, head, positions, parts, sizes):
        """`parts` are the names and positions of the items on the right."""
        labels = ["a"] * self.is_labelled[head] + ["z"] * (self.rng.random() < 0.2)
        factors = []
        for (name, where), label in zip(parts, "bcd", strict=False):
            label = self.pick(label, label, "a") if "a" in labels else label
            factors.append(self.item(name, where, label))
            if self.has_sums and self.pick(False, True):
                factors[-1] = f"({factors[-1]} + {self.item(name, where, label)})"
            labels += [label] * (label in factors[-1])
        sizes = sizes | dict.fromkeys(labels, "K")
        factors += [self.weight(sizes) for _ in range(self.pick(0, 1, 1, 1, 2))]
        if self.has_sums:
            factors += [self.bracket(sizes) for _ in range(self.pick(0, 1, 2) if parts else 0)]
        self.lines.append(f"{self.item(head, positions, 'a')} += {' * '.join(factors) or 1}")

    def finish(self, corner, sizes):
        """A last rule for each item ties every axis to a size."""
        for item in self.items:
            tie = sizes | {"a": "K"} if self.is_labelled[item] else sizes
            self.weights[f"tie{item}"] = " ".join(s if s == "K" else f"{s}+1" for s in tie.values())
            self.lines.append(
                f"Z[{', '.join(sizes)}] += {item}[{', '.join(tie)}] * tie{item}[{', '.join(tie)}]"
            )
        return ss.Recurrence("\n".join(self.lines), goal=f"Z[{corner}]", **self.weights)

    def earlier(self, head):
        return self.items[: self.items.index(head)]


def sequence(seed, has_sums=False):
    w, sizes = Writer(seed, has_sums), {"t": "n"}
    for head in w.items:
        start = w.pick("0", "0", "1", "t", "t+2")
        w.rule(head, [start], [], sizes if "t" in start else {})
        for _ in range(w.pick(1, 2)):
            shift, same = w.pick(0, 1), w.earlier(head) and w.pick(False, True)
            source = w.pick(*(w.earlier(head) if same else w.items))
            lag = 0 if same else w.pick(1, 1, 2)
            w.rule(head, [at("t", shift)], [(source, [at("t", shift - lag)])], sizes)
    return w.finish("n", sizes), {"n": 2 if has_sums else 4}


def grid(seed, has_sums=False):
    w, sizes = Writer(seed, has_sums), {"i": "n", "j": "m"}
    moves = w.pick(
        [(1, 0), (0, 1), (1, 1), (2, 1)],
        [(1, 0), (1, 1), (1, -1)],
        [(0, 1), (1, 2)],
        [(0, 1), (1, -1)],
    )
    for head in w.items:
        start = w.pick(["0", "0"], ["0", "0"], ["i", "0"], ["0", "j"], ["i", "j"], ["1", "0"])
        w.rule(head, start, [], {name: size for name, size in sizes.items() if name in start})
        for _ in range(w.pick(1, 2, 3)):
            shift, same = w.pick(0, 0, 1), w.earlier(head) and w.pick(False, False, True)
            source = w.pick(*(w.earlier(head) if same else w.items))
            down, right = (0, 0) if same else w.pick(*moves)
            part = source, [at("i", shift - down), at("j", -right)]
            w.rule(head, [at("i", shift), "j"], [part], sizes)
    long, short = (2, 1) if has_sums else (3, 2)
    return w.finish("n, m", sizes), w.pick({"n": long, "m": short}, {"n": short, "m": long})


def spans(seed, has_sums=False):
    w, sizes = Writer(seed, has_sums), {"i": "n", "j": "n"}
    narrowest = w.pick(0, 1)
    for head in w.items:
        w.rule(head, ["i", at("i", narrowest)], [], {"i": "n"})
        for _ in range(w.pick(1, 1, 2)):
            a, b, c = (w.pick(*w.items) for _ in range(3))
            gap, cut = 1 - narrowest * w.pick(0, 1, 1), w.pick(0, 0, -1)
            split = [(a, [at("i", w.pick(0, 0, 1)), "k"]), (b, [at("k", gap), at("j", cut)])]
            three = [(a, ["i", "k"]), (b, [at("k", gap), "l"]), (c, [at("l", gap), "j"])]
            # These halves share one word, or two. Each stays narrower than the span.
            before, after = w.pick((1, 0), (0, -1), (1, -1))
            inset = after - before + narrowest - 1
            shared = [
                (a, [at("i", -inset), at("k", before)]),
                (b, [at("k", after), at("j", inset)]),
            ]
            options = [
                ([(a, ["i+1", at("j", cut)])], sizes),
                ([(a, ["i", "j-1"])], sizes),
                ([(a, ["i", at("i", narrowest)]), (b, ["i+1", "j"])], sizes),
                ([(a, ["i", "j-1"]), (b, [at("j", -narrowest), "j"])], sizes),
                *[(split, sizes | {"k": "n"})] * 4,
                *[(shared, sizes | {"k": "n"})] * 2,
                (three, {"i": "n", "k": "n"}),
                *(([(item, ["i", "j"])], sizes) for item in w.earlier(head)),
            ]
            w.rule(head, ["i", "j"], *w.pick(*options))
    return w.finish("0, n", sizes), {"n": 2 if has_sums else 3}


def overlapping(seed):
    """Spans whose top rule has halves that share some words, and either may be the whole span."""
    w, sizes = Writer(seed), {"i": "n", "j": "n"}
    shared = w.pick(1, 1, 2)
    w.items, w.is_labelled = "AB", {item: w.pick(False, False, True) for item in "AB"}
    w.rule("A", ["i", at("i", shared)], [], {"i": "n"})
    w.rule("A", ["i", "j"], [("A", w.pick(["i", "j-1"], ["i+1", "j"]))], sizes)
    end = w.pick(*range(shared + 1))
    halves = [("A", ["i", at("k", end)]), ("A", [at("k", end - shared), "j"])]
    w.rule("B", ["i", "j"], halves, sizes | {"k": "n"})
    return w.finish("0, n", sizes), {"n": 4}


def productive(form, seed):
    """The first rules from this seed that have some derivations, and few enough to list."""
    for attempt in count():
        try:
            recurrence, sizes = form([seed, attempt])
            rules = recurrence._rules
            if len(enumeration.derivations(*rules.regular, sizes | {"K": 2}, 2000)) > 9:
                return recurrence, sizes
        except ValueError as error:
            if not any(reason in str(error) for reason in ("too many", "no rule can derive")):
                raise
