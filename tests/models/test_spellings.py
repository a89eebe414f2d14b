"""A tagger predicts spans as its training data spelt them."""

import pytest

from semistruct import models
from semistruct.corpus import Sentence


@pytest.mark.parametrize(
    "tags", ["PER PER O O LOC", "PER-B PER-I O O LOC-B", "b_per e_per o o s_loc"]
)
def test_a_saved_tagger_keeps_the_spelling_and_scores_spans(tmp_path, tags):
    words = ["Ada", "Lovelace", "went", "to", "Oslo"]
    gold = Sentence.from_forms(words).annotated("tag", tags.split())
    models.train("tagger", [gold] * 2, model="hmm", out=tmp_path / "model")
    model = models.load(tmp_path / "model")
    assert model.predict([words]) == [gold]
    missed = gold.annotated("tag", [*gold.tags[:4], gold.tags[2]])
    assert model.evaluate([missed]) == {"f1": pytest.approx(200 / 3)}
