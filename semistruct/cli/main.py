"""The `semistruct` command: its arguments, and how it fails."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from semistruct import __version__
from semistruct.cli import commands
from semistruct.corpus.files import FORMAT_NAMES
from semistruct.corpus.text import printable

_MODELS = (
    "tagger: crf, memm, independent, hmm; dependency: non-projective, projective, second-order, "
    "arc-standard, arc-eager; constituency: span-crf, pcfg, neural-pcfg; default: the first"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = vars(_parser().parse_args(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning, module="semistruct")
            warnings.showwarning = lambda message, *_: _complain(message)  # type: ignore[assignment, misc]
            options.pop("command")(**options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python's last flush must not complain either.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, FloatingPointError) as error:
        _complain(error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _complain(message: object) -> None:
    print(f"semistruct: {printable(str(message))}", file=sys.stderr)


def _whole_number(lowest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and lowest <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"expected a whole number from {lowest}, got {text!r}")
        return int(text)

    return parse


def _hosts(text: str) -> tuple[str, int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)@(.+:[0-9]+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(
            f"expected a rank from 0, as in 0/2@first:1234; got {text!r}"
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
    add("--train", type=Path, required=True, metavar="PATH", help="an annotated file or folder")
    add("--dev", type=Path, metavar="PATH", help="held-out sentences, to choose the best epoch")
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--epochs", type=_whole_number(1), help="default: set by the size of the corpus")
    _add_reading_options(add)
    add("--seed", type=_whole_number(0), default=0, help="default: 0")
    add("--hosts", type=_hosts, metavar="RANK/COUNT@HOST:PORT", help="train with other processes")

    add = command(commands.predict)
    add("model", type=Path, metavar="DIR", help="a folder written by `train`")
    add("path", type=Path, metavar="PATH", help="a file or folder; only its words are used")
    add("--confidence", action="store_true", help="write JSON lines, with probabilities")
    add("--k-best", type=_whole_number(1), metavar="K", help="the same, with K analyses each")
    _add_reading_options(add)

    add = command(commands.evaluate)
    add("gold", type=Path, metavar="GOLD")
    add("predicted", type=Path, metavar="PREDICTED")
    add("--json", dest="as_json", action="store_true", help="print one JSON object")
    add("--ignore-forms", action="store_true", help="compare words by their position alone")
    _add_reading_options(add)
    return parser


def _add_reading_options(add: Callable[..., argparse.Action]) -> None:
    column = {"type": _whole_number(1), "metavar": "N"}
    add("--format", choices=FORMAT_NAMES, help="default: told from the file's first lines")
    add("--encoding", help="for a file that is not UTF-8 and has no byte-order mark")
    add("--token-column", **column, help="in a column file, where the words are, from 1")
    add("--tag-column", **column, help="where the tags are")
    add("--feature-columns", **column, nargs="+", default=(), help="further inputs to a tagger")
