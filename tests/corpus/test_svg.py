from xml.etree import ElementTree

from hypothesis import given
from hypothesis import strategies as st

import semistruct as ss
from semistruct.corpus.text import printable

SVG = "{http://www.w3.org/2000/svg}"
AWKWARD = ["<b>", "$x$", "&amp;", "{0}", '"/><script>', "\x1b\uffff"]
WORDS = st.lists(st.sampled_from(AWKWARD) | st.text(min_size=1), min_size=1, max_size=6)


def shown(thing):
    root = ElementTree.fromstring(thing._repr_svg_())
    assert {element.tag for element in root} <= {SVG + tag for tag in ("rect", "path", "text")}
    return [text.text for text in root.iter(SVG + "text")], len(root.findall(SVG + "path"))


@given(WORDS)
def test_words_stay_text(words):
    expected = list(map(printable, words))
    assert shown(ss.Tree(words[0], words)) == ([*expected, expected[0]], len(words))
    sentence = ss.corpus.Sentence.from_forms(words).annotated("head", range(len(words)))
    texts, arcs = shown(sentence.annotated("tag", words).annotated("relation", words))
    assert (sorted(texts), arcs) == (sorted(expected * 3), len(words))


def test_a_sentence_shows_what_it_has():
    tree = ss.Tree.from_string("(S (N fish) (V swim))")
    assert shown(ss.corpus.Sentence.from_tree(tree)) == shown(tree)
    words = ss.corpus.Sentence.from_forms([*"abcd"])
    assert shown(words.annotated("head", [None, 2, 9, 1])) == ([*"abcd"], 1)
    assert ss.corpus.Sentence(())._repr_svg_() is None


def test_a_deep_tree():
    tree = ss.Tree.from_string("(A " * 1500 + "x" + ")" * 1500)
    assert shown(tree)[1] == 1500
