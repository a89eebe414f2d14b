"""Small sets of rules with tables, comparisons and sums of indices, drawn at random."""

import warnings
from itertools import count

import numpy as np

import semistruct as ss
from semistruct.engines.rules import enumeration
from tests.recurrences.random_rules import at

SIZES = {"n": 3, "m": 2, "K": 3, "E": 4}
SLOTS = ["n", "nK", "nm", "nn", "K", "nKK", "nmK", "Kn", ""]


class Writer:
    """It does not try to order its rules, so many are refused."""

    def __init__(self, seed):
        self.rng, self.declared, self.lines = np.random.default_rng(seed), {}, []
        self.items = {name: self.pick(*SLOTS) for name in "ABC"[: self.pick(1, 2, 2, 3)]}

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def declare(self, kind, axes):
        self.declared[name := f"{kind}{len(self.declared)}"] = axes
        return name

    def variable(self, size):
        self.variables[name := f"v{len(self.variables)}"] = size
        return name

    def entry(self, size):
        names = [self.pick(*self.variables) for _ in range(self.pick(1, 1, 1, 2))]
        table = self.declare("x", f"{' '.join(self.variables[n] for n in names)} -> {size}")
        return f"{table}[{', '.join(names)}]"

    def weight(self):
        first, second = (self.pick(*self.variables) for _ in range(2))
        indices = {
            first: self.variables[first],
            f"{first}-{second}+{self.pick(0, 1)}": self.pick("K", "3"),
            f"{first}+{second}": "4",
        }
        chosen = [self.pick(first, first, *indices) for _ in range(self.pick(1, 1, 2))]
        pairs = [(own, indices[own]) for own in chosen]
        if self.rng.random() < 0.25:
            pairs.append((self.entry("K"), "K"))
        own, axes = zip(*pairs, strict=True)
        return f"{self.declare('w', ' '.join(axes))}[{', '.join(own)}]"

    def comparison(self):
        first, second = (self.pick(*self.variables) for _ in range(2))
        sign = self.pick("<", "<=", "==", "!=", ">=", ">")
        left = self.pick(first, first, f"abs({first} - {second})", f"2*{first}", None)
        if left is None:
            return f"({self.entry('K')} {sign} {self.entry('K')})"
        return f"({left} {sign} {self.pick(at(second, self.pick(0, 1)), '1', '2')})"

    def earlier(self, index, size, factors):
        """An index of an antecedent, which tends not to be past the head's."""
        way = self.pick("same", "back", "back", "any", "before", "jump", "entry")
        if index is None or way == "any":
            return self.variable(size)
        if way == "before":
            factors.append(f"({(other := self.variable(size))} < {index})")
            return other
        if way == "jump":
            factors.append(f"{self.declare('w', '2')}[{(other := self.variable('2'))}]")
            return f"{index}-{other}-1"
        if way == "entry":
            factors.append(f"({(other := self.entry(size))} {self.pick('<', '<=')} {index})")
            return other
        return f"{index}-1" if way == "back" else index

    def rule(self, item, antecedents):
        self.variables, factors, head = {}, [], []
        for size in self.items[item]:
            way = self.pick("plain", "plain", "plain", "zero" if not antecedents else "entry")
            if way == "entry":
                self.variable("E")
            head.append({"plain": self.variable, "entry": self.entry}.get(way, lambda _: "0")(size))
        for name in antecedents:
            own = [*zip(head, self.items[item], strict=True)]
            indices = [
                self.earlier(
                    own[s][0] if s < len(own) and own[s][1] == size else None, size, factors
                )
                for s, size in enumerate(self.items[name])
            ]
            factors.append(self.factor(name, indices))
        if self.variables:
            factors += [self.weight() for _ in range(self.pick(0, 1, 1, 2))]
            factors += [self.comparison() for _ in range(self.pick(0, 0, 1))]
        self.lines.append(f"{self.factor(item, head)} += {' * '.join(factors) or 1}")

    def factor(self, name, indices):
        return f"{name}[{', '.join(indices)}]" if indices else name

    def recurrence(self):
        goals = []
        for item, sizes in self.items.items():
            self.rule(item, [])
            for _ in range(self.pick(1, 1, 2)):
                self.rule(item, [self.pick(*self.items) for _ in range(self.pick(1, 1, 1, 2))])
            indices = [
                self.pick(size, f"g{s}") if size in "nm" else f"g{s}"
                for s, size in enumerate(sizes)
            ]
            axes = " ".join(f"{size}+1" if size in "nm" else size for size in sizes)
            goals.append(
                f"{self.factor(item, indices)} * {self.factor(self.declare('w', axes), indices)}"
            )
        with warnings.catch_warnings(action="ignore"):
            return ss.Recurrence(
                "\n".join(self.lines), " + ".join(goals), lengths=("n", "m"), **self.declared
            )


def tables_for(rules, sizes, rng, batch=()):
    """Some entries are out of range."""
    return {
        name: rng.integers(-1, 1 + sizes.get(size.variable, 3), (*batch, *shape(axes, sizes)))
        for name, (axes, size) in rules.tables.items()
    }


def shape(axes, sizes):
    return [sizes.get(name, 0) + offset for name, offset in axes]


def productive(seed):
    """The first rules from this seed that recur, with some derivations but few enough to list."""
    for attempt in count():
        try:
            recurrence = Writer([seed, attempt]).recurrence()
        except ValueError as error:
            if not str(error).startswith("In `"):
                raise
            continue
        rules = recurrence._rules
        if rules.is_regular or "in turn" not in recurrence.explain():
            continue
        sizes = {name: size for name, size in SIZES.items() if name in rules.general[0].sizes}
        tables = tables_for(rules, sizes, np.random.default_rng(seed))
        try:
            if len(enumeration.derivations(*rules.general, sizes, 2000, tables)) > 9:
                return recurrence, sizes, tables
        except ValueError as error:
            if "too many" not in str(error):
                raise
