"""The order of the items within one cell, and what to say when they have none."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

from semistruct.engines.rules.analysis import Regions
from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import mistake, quoted
from semistruct.engines.rules.terms import Term, can_be_at_head, zone_of

# By an item and one that it needs in the same cell, a term that says so.
_Needs: TypeAlias = dict[str, dict[str, Term]]


class CyclicRulesError(ValueError):
    """Some item is built from itself at the same position."""


def order(
    signature: Signature, terms: Sequence[Term], regions: Regions
) -> tuple[tuple[str, ...], ...]:
    """The items in groups. At the same position, each needs those of earlier groups alone."""
    needs: _Needs = {term.head: {} for term in terms}
    for term in terms:
        zone = zone_of(signature, term, regions)
        assert zone
        for antecedent in term.antecedents:
            if can_be_at_head(signature, zone, antecedent):
                needs[term.head][antecedent.name] = term
    if cycle := _cycle(needs):
        raise _cycle_error(cycle, needs[cycle[-1]][cycle[-2]].line)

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


def _cycle_error(cycle: list[str], line: str) -> ValueError:
    *others, item = dict.fromkeys(name.split()[0] for name in cycle[1:] if "#" not in name)
    through = f", through {quoted(' and '.join(others))}" if others else ""
    return mistake(
        line,
        f"this is a cycle: {item} is built from itself at the same position{through}. "
        "Make each round of it cover at least one position, or give its stages their own names",
        CyclicRulesError,
    )
