"""Models saved in each format, from synthetic sentences. Never regenerate them."""

import json
from pathlib import Path

import pytest

from semistruct import models

HERE = Path(__file__).parent
RELEASED = HERE / "released"
NAMES = sorted(
    str(model.relative_to(HERE)) for model in [*RELEASED.iterdir(), *HERE.glob("format_*/*")]
)
GREEDY = "arc-eager", "arc-standard", "easy-first"


def opened(name):
    expected = json.loads((HERE / name / "expected.json").read_text("utf-8"))
    return models.load(HERE / name), expected


def shown(sentence):
    if sentence.tree is not None:
        return str(sentence.tree)
    return " ".join(word.tag or f"{word.head}:{word.relation}" for word in sentence.words)


@pytest.mark.filterwarnings("ignore:.*no parse")
@pytest.mark.parametrize("name", NAMES)
def test_it_predicts_as_it_did(name):
    model, expected = opened(name)
    found = model.predict(row["words"].split() for row in expected)
    assert list(map(shown, found)) == [row["best"] for row in expected]


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith(GREEDY)])
def test_it_is_as_sure_as_it_was(name):
    model, expected = opened(name)
    rows = [row for row in expected if "probability" in row]
    found = model.analyse(row["words"].split() for row in rows)
    assert [best.probability for (best,) in found] == pytest.approx(
        [row["probability"] for row in rows], abs=1e-4
    )
