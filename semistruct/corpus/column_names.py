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


def _rank(name: str, role: str) -> int | None:
    plain = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    return next((i for i, known in enumerate(_PATTERNS[role]) if known.fullmatch(plain)), None)


def role_of(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    return next((role for role in _PATTERNS if _rank(name, role) is not None), None)


def named(names: Sequence[str] | None, *roles: str) -> list[int]:
    """The columns whose names give them one of `roles`, the likeliest first."""
    found = [
        (roles.index(role), _rank(name, role), column)
        for column, name in enumerate(names or ())
        if (role := role_of(name)) in roles
    ]
    return [column for *_, column in sorted(found)]
