"""Global, semi-global and local alignments with affine gaps (Gotoh, 1982).

An item at `[i, j]` has taken `i` source items and `j` target items, and is named for its last move.
A gap opens only after another kind of move, so each alignment has one derivation.
"""

from semistruct.engines.rules.program import Rules


def _moves(*, insertion: tuple[str, str], deletion: tuple[str, str]) -> str:
    """The rules for the three moves, given the weights that open and extend each kind of gap."""
    return """
Match[i+1, j+1] += (Match[i, j] + Insert[i, j] + Delete[i, j]) * matches[i, j]
Insert[i, j+1] += ((Match[i, j] + Delete[i, j]) * {} + Insert[i, j] * {}) * insert[i, j+1]
Delete[i+1, j] += ((Match[i, j] + Insert[i, j]) * {} + Delete[i, j] * {}) * delete[i+1, j]
""".format(*insertion, *deletion)


_MOVES = _moves(insertion=("open", "extend"), deletion=("open", "extend"))
_AXES = {"matches": "n m", "insert": "n+1 m+1", "delete": "n+1 m+1"}
_START, _GOAL = "Match[0, 0] += 1", "Match[n, m] + Insert[n, m] + Delete[n, m]"

GLOBAL = Rules(_MOVES + _START, goal=_GOAL, **_AXES, open="", extend="")

# The same paths, but a gap's score depends on where it is, so that those at the ends can be free.
SEMI_GLOBAL = Rules(
    _moves(
        insertion=("open_insert[i, j+1]", "extend_insert[i]"),
        deletion=("open_delete[i+1, j]", "extend_delete[j]"),
    )
    + _START,
    goal=_GOAL,
    **_AXES,
    open_insert="n+1 m+1",
    open_delete="n+1 m+1",
    extend_insert="n+1",
    extend_delete="m+1",
)

# A local alignment (Smith and Waterman, 1981) is empty, or starts and ends with a match. It is then
# `Done`, and passes to the last cell by one route: along its row and down the `last` column, or in
# a band, as `across` and `down` allow.
LOCAL = Rules(
    _MOVES
    + """
    Match[i+1, j+1] += starts[i, j] * matches[i, j]
    Done[0, 0] += ends[0, 0]
    Done[i, j] += Match[i, j] * ends[i, j]
    Done[i, j+1] += Done[i, j] * across[i, j]
    Done[i+1, j] += Done[i, j] * down[i, j] * last[j]
    """,
    goal="Done[n, m]",
    **_AXES,
    open="",
    extend="",
    starts="n m",
    last="m+1",
    **dict.fromkeys(["ends", "across", "down"], "n+1 m+1"),
)
