from hypothesis import strategies as st

from semistruct import Tree

LABELS = st.sampled_from(["S", "NP", "VP", "PRP$", ",", "-LRB-"])
# Anything but brackets, and the white space that separates tokens.
TOKENS = st.text(
    st.characters(codec="utf-8", exclude_characters="() \t\r\n\0\ufeff\x1a"), min_size=1, max_size=4
).filter(str.strip) | st.sampled_from(["#", "1/2", "a\xa0b", "\u2009x", '"', "é"])


def trees(words=TOKENS):
    tagged = st.builds(lambda tag, word: Tree(tag, [word]), LABELS, words)
    return st.recursive(
        tagged, lambda inner: st.builds(Tree, LABELS, st.lists(inner, min_size=1, max_size=5))
    )
