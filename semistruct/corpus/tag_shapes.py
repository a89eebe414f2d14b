"""What a column of cells looks like: tags of some kind, numbers, or heads."""

import re
from collections.abc import Callable, Collection, Sequence

from semistruct.corpus.known_tags import PARTS_OF_SPEECH, PHRASES
from semistruct.corpus.schemes import OUTSIDE, are_span_tags, is_span_tag
from semistruct.corpus.spellings import STANDARD, spelling_of

# The share of cells that settles what a column is. The others are then reported as faults.
MOST = 0.7
# With this many rows, a likeness to tags is no longer chance.
MANY_ROWS = 10


def without_gaps(cells: Sequence[str]) -> Sequence[str]:
    """The cells that partly annotated data fills in, or all of them if it fills in none."""
    return [cell for cell in cells if cell != "_"] or cells


def respelt(cells: Sequence[str], bare_labels: bool = False) -> Sequence[str]:
    """The cells like `B-PER`, if they mark spans in another spelling, or with `bare_labels`."""
    spelling = spelling_of(without_gaps(cells))
    if spelling is None or spelling == STANDARD or not (spelling.separator or bare_labels):
        return cells
    return [cell if cell == "_" else spelling.standard(cell) or cell for cell in cells]


def _mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    return sum(map(bool, map(test, cells))) >= MOST * len(cells) > 0


def is_like_a_tag(cell: str) -> bool:
    """Whether it is a span tag, or is in capitals and signs, as `NN` and `PRP$` are."""
    return is_span_tag(cell) or bool(re.fullmatch(r"[!-`{-~]+", cell))


def look_like_tags(cells: Sequence[str]) -> bool:
    """Whether most are like tags, and not mere numbers or signs."""
    cells = without_gaps(respelt(cells))
    tags = list(filter(is_like_a_tag, cells))
    lettered = [tag for tag in tags if re.search("[A-Z]", tag)]
    return len(tags) >= MOST * len(cells) and 2 * len(lettered) >= len(tags) > 0


def mark_spans(cells: Sequence[str]) -> bool:
    """Whether most are span tags, and some span is marked."""
    cells = respelt(cells)
    tags = set(filter(is_span_tag, cells))
    is_marked = any("-" in tag for tag in tags) or ("B" in tags and are_span_tags(tags))
    return is_marked and _mostly(is_span_tag, without_gaps(cells))


def could_mark_spans(cells: Sequence[str]) -> bool:
    """Whether they mark spans, or mark that there are none."""
    return mark_spans(cells) or set(without_gaps(cells)) == {OUTSIDE}


def mark_phrases(cells: Sequence[str]) -> bool:
    """Whether they mark chunks, such as `B-NP`, and not entities."""
    return _mostly(PHRASES.__contains__, [cell[2:] for cell in cells if cell not in (OUTSIDE, "_")])


def are_known_tags(cells: Sequence[str], known: Collection[str] = ()) -> bool:
    """Whether most are span tags, parts of speech in common use, or among `known`."""
    # `I-95` and `E-mail` are words, so it takes an `O` or a label in capitals to be sure.
    cells = without_gaps(respelt(cells))
    is_sure = any(re.fullmatch(r"O|.-[A-Z][A-Z].*|B-[a-z]{3}.*", cell) for cell in cells)
    if could_mark_spans(cells) and (is_sure or len(set(cells)) > 2):
        return True
    # Treebanks tag punctuation with itself.
    named = [cell for cell in cells if any(map(str.isalnum, cell))]
    is_named = 2 * len(named) >= len(cells)
    return is_named and _mostly(lambda cell: cell in PARTS_OF_SPEECH or cell in known, named)


def likeness(gold: Sequence[str], cells: Sequence[str]) -> int:
    """How well `cells` could predict `gold`: 2 with its tags, 1 with others of its kind, or 0."""
    gold, cells = (without_gaps(respelt(side, bare_labels=True)) for side in (gold, cells))
    if not could_mark_spans(gold):
        known = set(gold) - {"_"}
        return 2 * (2 * sum(cell in known for cell in cells) >= len(cells) > 0)
    labels = {tag[2:] for tag in gold if tag != OUTSIDE}
    if not could_mark_spans(cells):
        # Bare labels are not known for span tags where none is `O`.
        return 2 * (set(cells) <= labels)
    marked = [cell[2:] for cell in cells if cell != OUTSIDE]
    if 2 * sum(label in labels for label in marked) >= len(marked):
        return 2
    return int(mark_phrases(gold) == mark_phrases(cells))


def are_integers(cells: Sequence[str]) -> bool:
    """Whether all are whole numbers of a modest size."""
    return bool(cells) and all(re.fullmatch(r"-?[0-9]{1,9}", cell) for cell in cells)


def have_few_values(cells: Sequence[str]) -> bool:
    """Whether each value occurs twice or more on average, as tags do and few words do."""
    return 2 * len(set(cells)) <= len(cells)


def are_heads(sentences: Sequence[Sequence[str]]) -> bool:
    """Whether most sentences' cells are the heads of a tree, and half or more have one root."""
    if not are_integers([cell for cells in sentences for cell in cells if cell != "_"]):
        return False
    trees = [cells for cells in sentences if "_" not in cells and _is_tree(list(map(int, cells)))]
    with_one_root = [cells for cells in trees if cells.count("0") == 1]
    has_an_arc = any(len(cells) > 1 for cells in with_one_root)
    is_usual = len(trees) >= MOST * len(sentences) and 2 * len(with_one_root) >= len(sentences)
    return has_an_arc and is_usual


def _is_tree(heads: list[int]) -> bool:
    dependents: dict[int, list[int]] = {}
    for word, head in enumerate(heads, 1):
        dependents.setdefault(head, []).append(word)
    reached = [0]
    for word in reached:
        reached += dependents.get(word, [])
    return len(reached) > len(heads)
