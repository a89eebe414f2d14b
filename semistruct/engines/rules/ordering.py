"""The order of the items within one cell, and what to say when they have none."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import TypeAlias

from semistruct.engines.rules.analysis import Regions
from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import SUM_IN_GOAL, Factor, Rule, mistake, quoted
from semistruct.engines.rules.terms import Term, can_be_at_head, slot, zone_of

# By an item and one that it needs in the same cell, a term that says so, and its antecedent.
_Needs: TypeAlias = dict[str, dict[str, tuple[Term, Factor]]]


class CyclicRulesError(ValueError):
    """Some item is built from itself at the same position."""


def order(
    signature: Signature, terms: Mapping[Term, Rule], regions: Regions
) -> tuple[tuple[str, ...], ...]:
    """The items in groups. At the same position, each needs those of earlier groups alone."""
    needs: _Needs = {term.head: {} for term in terms}
    # The same, without the steps from one label to another, as in `F[t, q+1] += F[t, q]`.
    unstepped: _Needs = {item: {} for item in needs}
    for term in terms:
        zone = zone_of(signature, term, regions)
        assert zone
        for antecedent in term.antecedents:
            if can_be_at_head(signature, zone, antecedent):
                needs[term.head][antecedent.name] = term, antecedent
                if _stepped_label(signature, term, antecedent) is None:
                    unstepped[term.head][antecedent.name] = term, antecedent
    if cycle := _cycle(unstepped):
        raise _cycle_error(cycle, unstepped[cycle[-1]][cycle[-2]][0].line)
    for needed, item in pairwise(_cycle(needs)):
        term, antecedent = needs[item][needed]
        if (label := _stepped_label(signature, term, antecedent)) is not None:
            raise _label_error(signature, terms[term], label)

    sorter, groups = TopologicalSorter(needs), []
    numbers = {item: number for number, item in enumerate(needs)}
    sorter.prepare()
    while ready := sorter.get_ready():
        groups.append(tuple(sorted(ready, key=numbers.__getitem__)))
        sorter.done(*ready)
    return tuple(groups)


def _cycle(needs: _Needs) -> list[str]:
    """Items of which each is needed by the next and the last is the first, if there are any."""
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def _stepped_label(signature: Signature, term: Term, antecedent: Factor) -> int | None:
    """Which of the head's indices is a label that `antecedent` has at an offset."""
    count = len(signature.positions)
    shifted = {variable for variable, offset in antecedent.indices[count:] if offset}
    labels = range(count, len(signature.items[term.head]))
    return next((number for number in labels if slot(number) in shifted), None)


def _cycle_error(cycle: list[str], line: str) -> ValueError:
    *others, item = dict.fromkeys(name.split()[0] for name in cycle[1:] if "#" not in name)
    through = f", through {quoted(' and '.join(others))}" if others else ""
    return mistake(
        line,
        f"this is a cycle: {item} is built from itself at the same position{through}. "
        "Make each round of it cover at least one position, or give its stages their own names",
        CyclicRulesError,
    )


def _label_error(signature: Signature, rule: Rule, label: int) -> ValueError:
    variable = rule.head.indices[label].variable
    size = max(signature.items[rule.head.name][label]).variable
    reason = f"the goal does not name its size, {size}" if size else "its size is a number"
    advice = "Move along a position in the same step, or give the stages their own names"
    if signature.form == "sequence":
        size = size or "m"
        advice = (
            f"Make {variable} a position: declare its axes with the size {size}, and name that in "
            f'the goal, as in goal="D[{signature.lengths[0]}, {size}]". {SUM_IN_GOAL}'
        )
    return mistake(
        rule.line,
        f"{variable} is a label and not a position, since {reason}. Labels are in no order, so an "
        f"item cannot be built from itself by a step along {variable} alone. {advice}",
        CyclicRulesError,
    )
