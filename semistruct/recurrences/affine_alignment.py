"""Global, semi-global and local alignments with affine gaps (Gotoh, 1982).

An item at `[i, j]` has taken `i` source items and `j` target items, and is named for its last move.
A gap opens only after another kind of move, so each alignment has one derivation.
"""

from semistruct.engines.rules.program import Rules

_ARRAY = "matches[i, j]", {"matches": "n m"}
_LETTERS = (
    "substitutions[source[i], target[j]]",
    {"substitutions": "A B", "source": "n -> A", "target": "m -> B"},
)
_GRID = "n+1 m+1"


def _moves(
    match: str,
    insertion: tuple[str, str] = ("open", "extend"),
    deletion: tuple[str, str] = ("open", "extend"),
) -> str:
    """The three moves, given the weights of a match, and those that open and extend each gap."""
    return """
Match[i+1, j+1] += (Match[i, j] + Insert[i, j] + Delete[i, j]) * {}
Insert[i, j+1] += ((Match[i, j] + Delete[i, j]) * {} + Insert[i, j] * {}) * insert[i, j+1]
Delete[i+1, j] += ((Match[i, j] + Insert[i, j]) * {} + Delete[i, j] * {}) * delete[i+1, j]
""".format(match, *insertion, *deletion)


def _whole(moves: str, **axes: str) -> Rules:
    goal = "Match[n, m] + Insert[n, m] + Delete[n, m]"
    return Rules(moves + "Match[0, 0] += 1", goal, insert=_GRID, delete=_GRID, **axes)


def _local(match: str, axes: dict[str, str]) -> Rules:
    """It is empty, or starts and ends with a match (Smith and Waterman, 1981)."""
    return Rules(
        _moves(match) + f"Match[i+1, j+1] += starts[i, j] * {match}",
        goal="ends[0, 0] + Match[i, j] * ends[i, j]",
        lengths=("n", "m"),
        **axes | dict.fromkeys(["insert", "delete", "ends"], _GRID),
        open="",
        extend="",
        starts="n m",
    )


GLOBAL, GLOBAL_BY_LETTERS = (
    _whole(_moves(match), **axes, open="", extend="") for match, axes in (_ARRAY, _LETTERS)
)
LOCAL, LOCAL_BY_LETTERS = _local(*_ARRAY), _local(*_LETTERS)

# The same paths, but a gap's score depends on where it is, so that those at the ends can be free.
_EXTEND = {"extend_insert": "n+1", "extend_delete": "m+1"}
SEMI_GLOBAL = _whole(
    _moves(
        _ARRAY[0],
        insertion=("open_insert[i, j+1]", "extend_insert[i]"),
        deletion=("open_delete[i+1, j]", "extend_delete[j]"),
    ),
    **_ARRAY[1] | _EXTEND,
    open_insert=_GRID,
    open_delete=_GRID,
)
SEMI_GLOBAL_BY_LETTERS = _whole(
    _moves(
        _LETTERS[0],
        insertion=(
            "(open_insert[i, 0] * (j == 0) + open_insert[i, 1] * (j > 0))",
            "extend_insert[i]",
        ),
        deletion=(
            "(open_delete[0, j] * (i == 0) + open_delete[1, j] * (i > 0))",
            "extend_delete[j]",
        ),
    ),
    **_LETTERS[1] | _EXTEND,
    open_insert="n+1 2",
    open_delete="2 m+1",
)
