"""Many analyses of a sentence, and sentences that have none."""

from itertools import product

import pytest

from semistruct import models
from semistruct.cli.main import main
from semistruct.models import neural
from tests.models.test_released import RELEASED

WORDS = ["map", "fish", "her", "fish"]


def test_only_as_many_analyses_are_sought_as_there_are(monkeypatch):
    sought, ranked = [], neural.Network.ranked

    def record(network, batch, k):
        sought.append((len(batch.lengths), k))
        return ranked(network, batch, k)

    monkeypatch.setattr(neural.Network, "ranked", record)
    (analyses,) = models.load(RELEASED / "crf").analyse([WORDS], k=1000)
    every = map(" ".join, product(["B-NP", "I-NP", "O"], repeat=4))
    well_formed = [tags for tags in every if "O I" not in f"O {tags}"]
    assert sorted(" ".join(analysis.sentence.tags) for analysis in analyses) == well_formed
    assert sum(analysis.probability for analysis in analyses) == pytest.approx(1, abs=1e-5)
    assert sought == [(1, 64)]


def test_analyses_past_the_limit_on_memory_are_refused(monkeypatch):
    monkeypatch.setattr(neural, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="2 analyses of 'map fish her fish' would take"):
        models.load(RELEASED / "hmm").analyse([WORDS], k=2)


def test_sentences_with_no_parse_are_counted(tmp_path, capsys):
    model, sentences = models.load(RELEASED / "pcfg"), [["the"], WORDS, ["of", "of"], []]
    message = "2 of 4 sentences have no parse, and are left unanalysed; the first is "
    with pytest.warns(UserWarning, match=f"{message}'the'"):
        assert [s.tags[:1] for s in model.predict(sentences)] == [["XX"], ["NOUN"], ["XX"], []]
    with pytest.warns(UserWarning, match=message):
        assert list(map(len, model.analyse(sentences))) == [0, 1, 0, 0]
    (tmp_path / "text.txt").write_text("map fish her fish\nthe the the\n")
    assert main(["predict", str(RELEASED / "pcfg"), str(tmp_path / "text.txt")]) == 0
    assert "1 of 2 sentences have no parse" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_an_induced_grammar_has_no_parse_of_one_word():
    with pytest.warns(UserWarning, match="1 of 2 sentences have no parse"):
        found, _ = models.load(RELEASED / "neural-pcfg").predict([["fish"], WORDS])
    assert found.tags == ["XX"]
