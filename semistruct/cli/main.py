"""The `semistruct` command: its arguments, and how it fails."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from semistruct import __version__
from semistruct.cli import commands
from semistruct.cli.caching import compilation_cache_on
from semistruct.cli.display import say
from semistruct.corpus.files import FORMAT_NAMES
from semistruct.corpus.offsets import ENDS, UNITS

_MODELS = (
    "tagger: crf, memm, independent, hmm; dependency: non-projective, projective, second-order, "
    "mean-field, arc-standard, arc-eager, easy-first; constituency: span-crf, pcfg, neural-pcfg; "
    "default: the first"
)
_VECTORS = "word vectors from word2vec (text or binary), GloVe or fastText (text), packed or not"
_ENCODER = "a pretrained BERT, RoBERTa, XLM-R, DistilBERT or MiniLM from Hugging Face"
_PREDICTED = "leave it out if GOLD has the predictions too, as for conlleval; either may be -"
_TAG_NAMES = (
    "the names of numbered tags from 0, as in O,B-PER,I-PER; or a file with one a line, or with "
    "id2label in JSON"
)
_HOSTS = (
    "train with other processes; ADDRESS is a routable IP address of rank 0, since a host's own "
    "name often resolves to loopback"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parsed(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        with warnings.catch_warnings(), compilation_cache_on():
            warnings.filterwarnings("always", category=UserWarning, module="semistruct")
            warnings.showwarning = lambda message, *_: say(message)  # type: ignore[assignment, misc]
            options.pop("command")(**options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python's last flush must not complain either.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, FloatingPointError, ModuleNotFoundError) as error:
        say(error)
        return 1
    except (MemoryError, RuntimeError) as error:
        # XLA has no class of its own for this.
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        say(f"out of memory: {error}".removesuffix(": "))
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parsed(arguments: Sequence[str] | None) -> dict[str, Any]:
    parser = _parser()
    known, rest = parser.parse_known_args(arguments)
    # In older Pythons, argparse gives up on an optional path at the first flag.
    is_path = bool(rest) and (rest[0] == "-" or not rest[0].startswith("-"))
    if is_path and getattr(known, "predicted", "") is None:
        known.predicted = rest.pop(0)
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return vars(known)


def _whole_number(lowest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and lowest <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"expected a whole number from {lowest}, got {text!r}")
        return int(text)

    return parse


def _column(text: str) -> int | str:
    """A place from 1, or a name."""
    return _whole_number(1)(text) if re.fullmatch(r"-?[0-9]*", text) else text


def _hosts(text: str) -> tuple[str, int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)@(.+:[0-9]+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(
            "expected a rank from 0, a count, and an address of rank 0 that the other hosts can "
            f"reach, as in 0/2@192.0.2.1:1234; got {text!r}"
        )
    return match[3], int(match[2]), int(match[1])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="semistruct", description="Train and run structured models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[..., None]) -> Callable[..., argparse.Action]:
        subparser = subparsers.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        subparser.set_defaults(command=run)
        return subparser.add_argument

    add = command(commands.demo)
    add("--data", type=Path, metavar="FILE", help="a CoNLL-U treebank, in place of synthetic text")

    add = command(commands.train)
    add("task", choices=["tagger", "dependency", "constituency"])
    add("--model", metavar="NAME", help=_MODELS)
    add("--train", required=True, metavar="PATH", help="an annotated file or folder, or -")
    add("--dev", metavar="PATH", help="held-out sentences, to choose the best epoch")
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--vectors", metavar="FILE", help=_VECTORS)
    add("--encoder", metavar="NAME_OR_FOLDER", help=_ENCODER)
    add("--fine-tune", action="store_true", help="train the encoder too; by default it is frozen")
    add("--epochs", type=_whole_number(1), help="default: set by the size of the corpus")
    _add_reading_options(add)
    add("--seed", type=_whole_number(0), default=0, help="default: 0")
    add("--hosts", type=_hosts, metavar="RANK/COUNT@ADDRESS:PORT", help=_HOSTS)

    add = command(commands.predict)
    add("model", type=Path, metavar="DIR", help="a folder written by `train`")
    add("path", metavar="PATH", help="a file, a folder, or - for standard input")
    add("--confidence", action="store_true", help="write JSON lines, with probabilities")
    add("--k-best", type=_whole_number(1), metavar="K", help="the same, with K analyses each")
    _add_reading_options(add)

    add = command(commands.evaluate)
    add("gold", metavar="GOLD")
    add("predicted", metavar="PREDICTED", nargs="?", help=_PREDICTED)
    add("--predicted-column", type=_column, metavar="COLUMN", help="where the predicted tags are")
    add("--json", dest="as_json", action="store_true", help="print one JSON object")
    add("--ignore-forms", action="store_true", help="compare words by their position alone")
    _add_reading_options(add)
    return parser


def _add_reading_options(add: Callable[..., argparse.Action]) -> None:
    column = {"type": _column, "metavar": "COLUMN"}
    add("--format", choices=FORMAT_NAMES, help="default: told from the file and the task")
    add("--encoding", help="for a file that is not UTF-8 and has no byte-order mark")
    add("--token-column", **column, help="where the words are: from 1, or by name or JSON key")
    add("--tag-column", **column, help="where the tags are; in CoNLL-U, also a key of MISC")
    add("--feature-columns", **column, nargs="+", default=(), help="further inputs to a tagger")
    add("--head-column", **column, help="where the heads are")
    add("--relation-column", **column, help="where their relations are")
    add("--sentence-column", **column, help="where the ID is that changes with each sentence")
    add("--tag-names", metavar="NAMES", help=_TAG_NAMES)
    add("--span-unit", choices=UNITS, help="what the offsets of spans in JSON Lines count")
    add("--span-ends", choices=ENDS, help="whether such a span takes in its end offset")
