"""Write api.md from the docstrings of the public names. `make docs` runs it."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from semistruct.distributions.automaton_paths import AutomatonPaths
from semistruct.distributions.derivation_tree import Derivation
from semistruct.distributions.derivations import Derivations
from semistruct.distributions.intersection import Intersection

PAGE = Path(__file__).with_name("api.md")
SUBPACKAGES = "corpus", "metrics", "models", "nn", "plot", "torch", "transitions"
# By a public name, the classes that users get from it and never build.
RESULTS = {"Automaton": (AutomatonPaths, Intersection), "Recurrence": (Derivations, Derivation)}


def signature(function: Any) -> str:
    """Its arguments and their defaults. Shapes are in the other pages, and in the source."""
    found = inspect.signature(function)
    arguments = [
        argument.replace(annotation=argument.empty)
        for name, argument in found.parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]
    text = str(found.replace(parameters=arguments, return_annotation=found.empty))
    return re.sub(r"=<function .*? at 0x\w+>", "=...", text)


def markdown(thing: Any) -> str:
    """A docstring, with its arguments as a list and its example as code."""
    prose, prompt, example = (inspect.getdoc(thing) or "").partition(">>> ")
    prose = re.sub(r"^(Args|Attributes):\n", "", prose, flags=re.MULTILINE)
    prose = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", prose, flags=re.MULTILINE)
    prose = re.sub(r"^ {8}", "  ", prose, flags=re.MULTILINE)
    return prose + (f"```pycon\n{prompt}{example}\n```" if prompt else "")


def members(kind: type, public: list[Any]) -> Iterator[str]:
    """Its methods and properties, but for those that a public base class lists."""
    listed = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    own = [base for base in kind.__mro__ if base.__module__.startswith("semistruct")]
    for name in dict.fromkeys(name for base in own for name in vars(base)):
        member = getattr(kind, name)
        is_call = name == "__call__" and name in vars(kind)
        if not is_call and (name.startswith("_") or name in listed):
            continue
        if isinstance(member, property):
            yield f"**`.{name}`** {markdown(member)}"
        elif callable(member) and not inspect.isclass(member):
            yield f"**`.{name}{signature(member)}`** {markdown(member)}"


def sections() -> Iterator[str]:
    """The page, a paragraph at a time."""
    yield "# API reference\n\n`make docs` builds this page from the docstrings."
    modules = [importlib.import_module(f"semistruct.{name}") for name in SUBPACKAGES]
    modules.insert(0, importlib.import_module("semistruct"))
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public = [thing for thing in public if callable(thing)]
    seen = []
    for module in modules:
        yield f"## {module.__name__}\n\n{markdown(module)}"
        names = [name for name in module.__all__ if getattr(module, name) in public]
        for name in sorted(names, key=str.lower):
            if (thing := getattr(module, name)) in seen:
                continue
            seen.append(thing)
            yield f"### {name}"
            if not inspect.isclass(thing):
                yield from (f"`{name}{signature(thing)}`", markdown(thing))
                continue
            builder = thing.__new__ if issubclass(thing, tuple) else thing.__init__
            is_built = inspect.isfunction(builder) and not inspect.isabstract(thing)
            bases = [f"`{base.__name__}`" for base in thing.__mro__[1:] if base in public]
            yield f"`{name}{signature(builder) * is_built}`" + "".join(
                f", a {b}" for b in bases[:1]
            )
            yield from (markdown(thing), *members(thing, public))
            for result in RESULTS.get(name, ()):
                yield from (f"### {result.__name__}", markdown(result), *members(result, public))


def page() -> str:
    """The text of api.md."""
    return "\n\n".join(section.strip() for section in sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
