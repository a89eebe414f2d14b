"""Working out whether a table has a sentence a row, and what stands where in it."""

from itertools import permutations

from semistruct.corpus import column_roles, tag_shapes
from semistruct.corpus.column_names import TAG_ROLES, named
from semistruct.corpus.evidence import Fit, Flags, Task
from semistruct.corpus.grid import Grid, UnclearColumnsError
from semistruct.corpus.sentence_rows import SentenceRows
from semistruct.corpus.sheets import Sheet, are_plainly_tags, sheets_of
from semistruct.corpus.spellings import spelling_of
from semistruct.corpus.tag_shapes import MOST
from semistruct.corpus.text import Line


def layout(sample: list[Line], expected: str, flags: Flags, task: Task) -> SentenceRows | None:
    """The format that reads `sample` as a sentence a row, or None if its rows are not sentences.

    `expected` has the delimiters that the extension implies. Raises `UnclearColumnsError`.
    """
    is_told = flags.format == SentenceRows.name
    sheets = sheets_of(sample, ",;|" if is_told else expected)
    if not sheets:
        if is_told:
            raise UnclearColumnsError("found no columns; for words alone, give --format plain")
        return None
    fits = [(_best_pair(sheet), sheet) for sheet in sheets]
    (fit, _, token), sheet = max(fits, key=lambda entry: (entry[0][:2], bool(entry[1].header)))
    if fit == Fit.NO and not is_told:
        return None
    if fit == Fit.POSSIBLE and not is_told:
        raise UnclearColumnsError(
            "each row could be a sentence with a tag for each word, or one word with spaces in it; "
            "give --format sentence-rows or --format columns"
        )
    width = len(sheet.lists)
    given = column_roles.flagged(flags.columns, sheet.header, width)
    token = token if given.token is None else given.token
    if not is_told and all(len(values) < 2 for values in sheet.lists[token]):
        return None
    lengths = list(map(len, sheet.lists[token]))
    rows = [
        [
            [values[row][i] if i < len(values[row]) else "_" for values in sheet.lists]
            for i in range(length)
        ]
        for row, length in enumerate(lengths)
    ]
    free = [column for column in range(width) if _could_annotate(sheet, token, column)]
    roles = column_roles.settle(Grid(rows, sheet.header), given._replace(token=token), free, task)
    tag = None if roles.tag == width else roles.tag
    arcs = roles.head, roles.relation
    return SentenceRows(
        sheet.listings,
        token,
        tag,
        roles.features,
        *arcs,
        sheet.delimiter,
        sheet.header,
        sheet.titles,
    )


def _best_pair(sheet: Sheet) -> tuple[Fit, float, int]:
    """How plainly some column has sentences, how well its tags agree with it, and which it is."""
    columns = range(len(sheet.lists))
    texts = [c for c in named(sheet.header, "token", "sentence") if sheet.is_long(c)]
    texts += named(sheet.header, "token")

    def merit(pair: tuple[int, int]) -> tuple[Fit, bool, float, bool, bool]:
        token, tag = pair
        is_words = not are_plainly_tags(sheet.values(token))
        is_listed = bool(sheet.listings[token].brackets)
        # A column that the header calls the words outranks notes that happen to fit the tags.
        could_be = token in texts or (is_words and (is_listed or not named(sheet.header, "token")))
        fit = _fit(sheet, token, tag) if could_be else Fit.NO
        return fit, is_words, sheet.agreement(token, tag), token in texts, is_listed

    wordy = [c for c in columns if any(len(values) > 1 for values in sheet.lists[c])]
    merits = {pair: merit(pair) for pair in permutations(wordy, 2)}
    if merits and merits[best := max(merits, key=merits.__getitem__)][0]:
        return merits[best][0], merits[best][2], best[0]
    token = max(texts or columns, key=lambda c: (bool(sheet.listings[c].brackets), sheet.size(c)))
    return Fit.LIKELY if _is_bare_text(sheet, token, texts) else Fit.NO, 0, token


def _fit(sheet: Sheet, token: int, tag: int) -> Fit:
    tags, agreement = sheet.values(tag), sheet.agreement(token, tag)
    spelling = spelling_of(tags)
    is_sure = tag_shapes.are_known_tags(tags) or bool(spelling and spelling.separator)
    are_lists = bool(sheet.listings[token].brackets and sheet.listings[tag].brackets)
    is_long = sheet.is_long(token) and sheet.is_long(tag)
    # Rows that do not agree are then faults, as where the text is not tokenised.
    if is_long and (is_sure or are_lists) and (agreement or sheet.is_trusted):
        return Fit.CERTAIN
    if agreement < MOST or (sheet.has_blocks and not is_long):
        return Fit.NO
    if is_sure or are_lists:
        return Fit.CERTAIN
    is_named = tag in named(sheet.header, *TAG_ROLES, "head")
    if not (is_long and (sheet.is_trusted or (spelling and sheet.is_tight))):
        return Fit.NO
    if are_plainly_tags(tags):
        return Fit.LIKELY
    if is_named or tag_shapes.have_few_values(tags):
        # `New York` may be one `proper noun`.
        return Fit.LIKELY if max(map(len, sheet.lists[tag])) > 2 else Fit.POSSIBLE
    return Fit.NO


def _is_bare_text(sheet: Sheet, token: int, texts: list[int]) -> bool:
    """Whether a header names a column of sentences, and no column has a tag for each row."""
    is_tagged = any(
        sheet.values(column)
        for column in range(len(sheet.lists))
        if column in named(sheet.header, *TAG_ROLES)
        or tag_shapes.are_known_tags(sheet.values(column))
    )
    has_words = any(sheet.size(column) == 1 for column in texts)
    is_text = token in texts and sheet.is_long(token) and sheet.size(token) >= 2
    return is_text and not (is_tagged or has_words or sheet.has_blocks)


def _could_annotate(sheet: Sheet, token: int, column: int) -> bool:
    """Whether it has a value for each word, or should have, or is left empty for the tags."""
    values = sheet.values(column)
    if not values:
        return column in named(sheet.header, *TAG_ROLES)
    if sheet.agreement(token, column) >= MOST or not any(len(v) > 1 for v in sheet.lists[token]):
        # The text that the words came from may have as many.
        return column not in named(sheet.header, "token", "sentence")
    is_tags = tag_shapes.are_known_tags(values) or column in named(sheet.header, *TAG_ROLES)
    return sheet.is_long(column) and is_tags
