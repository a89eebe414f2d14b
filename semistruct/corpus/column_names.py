"""What the names in a header, or the keys of a JSON object, say that a column holds."""

import re
from collections.abc import Sequence

# By role, the names in order of preference. A plural counts as its singular.
_NAMES = {
    "token": "token|word|form|text|surface|word_?form",
    "tag": "tag|label|predicted_tag",
    "entity": "ner|ner_?tag|ner_?label|ne|ne_?tag|entity|entities|entity_(tag|label|type)"
    "|named_entity|(bio|iob)[0-9a-z]{0,2}|(bio|iob)_(tag|label)",
    "pos": "upos|pos|upos_?tag|pos_?tag|cpos|cpos_?tag|xpos|xpos_?tag|part_of_speech",
    "head": "head|head_?id|governor|predicted_head",
    "relation": "deprel|relation|rel|dep|dep_(rel|label)|predicted_relation",
    "sentence": "(sentence|sent|s|doc|document|utterance)_?(id|idx|index|no|nr|num|number)"
    "|sentence|sent|doc|document",
    "other": "id|idx|index|(token|word)_?(id|idx|index|no|num|number)|lemma|feat|misc|start|end"
    "|offset|score|confidence|comment|note",
}
_PATTERNS = {
    role: [re.compile(f"({name})s?") for name in re.split(r"\|(?![^(]*\))", names)]
    for role, names in _NAMES.items()
}
TAG_ROLES = ("tag", "entity", "pos")
# A word in a name that says whose annotation a column is, where a file has both.
_SIDES = {
    "predicted": re.compile(
        "(y?pred|predict(ed|ion)?|guess(ed|e)?|hyp(othesis)?|sys(tem)?|out(put)?|model|y?hat)s?[0-9]*"
    ),
    "gold": re.compile("(gold(en)?|y?true|truth|ref(erence)?|actual|expected|correct|target)s?"),
}


def _rank(name: str, role: str) -> int | None:
    plain = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    return next((i for i, known in enumerate(_PATTERNS[role]) if known.fullmatch(plain)), None)


def role_of(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    return next((role for role in _PATTERNS if _rank(name, role) is not None), None)


def _parts(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def side_of(name: str) -> str | None:
    """Whether a name such as `y_true` or `pred_tags` says "gold" or "predicted"."""
    return next((s for s, word in _SIDES.items() if any(map(word.fullmatch, _parts(name)))), None)


def role_beside(name: str) -> str | None:
    """`role_of` a name without the word for its side, so that `pred_head` holds heads."""
    rest = [part for part in _parts(name) if side_of(part) is None]
    return role_of("_".join(rest))


def named(names: Sequence[str] | None, *roles: str) -> list[int]:
    """The columns whose names give them one of `roles`, the likeliest first."""
    found = [
        (roles.index(role), _rank(name, role), column)
        for column, name in enumerate(names or ())
        if (role := role_of(name)) in roles
    ]
    return [column for *_, column in sorted(found)]
