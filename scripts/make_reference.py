"""Fill the pages of docs/reference from the docstrings and help texts.

In a page, a line that only links to a source file is followed by that file's docstring, between
two comments. The links to the command line and to the package are followed by every command and
every public name instead. All text outside those comments is written by hand, and is kept.

Signatures are read from the source and help texts are not wrapped, so the pages do not depend on
the terminal or on how the installed libraries print their types.
"""

import argparse
import ast
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

import napari_neuroreg
from napari_neuroreg.cli import app

PAGES = Path(__file__).resolve().parents[1] / "docs" / "reference"
_START, _END = "<!-- From the source, by `make reference`. Do not edit. -->", "<!-- End. -->"
_GENERATED = re.compile(rf"\n\n{re.escape(_START)}\n.*?{re.escape(_END)}", re.S)
_SOURCE_LINK = re.compile(r"^\[.*\]\(((?:\.\./)+src/napari_neuroreg/(.*\.py))\)$", re.M)
#: Fenced, indented and inline code, in which Markdown takes every character as it is.
_CODE = re.compile(r"(^```.*?^```|(?<=\n\n)(?: {4}[^\n]*\n*)+|``.+?``|`[^`]+`)", re.S | re.M)
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.M)
_ENTRY = re.compile(r"^(\S.*)((?:\n +.*)*)", re.M)
_LISTS = ("Parameters", "Attributes", "Returns", "Yields", "Raises")
_WIDTH = 100


def filled(page: Path) -> str:
    """The text of `page`, with all its generated parts written anew."""

    def fill(link: re.Match[str]) -> str:
        source = (page.parent / link[1]).resolve()
        if not source.is_file():
            sys.exit(f"{page.name} links to {link[2]}, which does not exist. Mend the link.")
        write = {"cli/__init__.py": _commands, "__init__.py": _public_names}.get(link[2])
        parts = write() if write else [_module_docstring(source)]
        return "\n\n".join([link[0], _START, *filter(None, parts), _END])

    return _SOURCE_LINK.sub(fill, _GENERATED.sub("", page.read_text("utf-8")))


def _module_docstring(source: Path) -> str:
    text = ast.get_docstring(ast.parse(source.read_text("utf-8")))
    if not text:
        sys.exit(f"{source} has no docstring, and the reference shows it.")
    return _escaped(text)


def _escaped(text: str) -> str:
    """Keep a placeholder such as <name> in prose from being taken for an HTML tag."""
    parts = _CODE.split(text)
    parts[::2] = [re.sub(r"<(?=[A-Za-z/])", "&lt;", prose) for prose in parts[::2]]
    return "".join(parts)


def _commands() -> Iterator[str]:
    for name, command in get_command(app).commands.items():
        arguments = [_label(p) for p in command.params if p.param_type_name == "argument"]
        yield f"## {name}"
        yield _escaped(inspect.cleandoc(command.help))
        yield f"    neuroreg {' '.join([name, *arguments])} [OPTIONS]"
        rows = [f"| `{_label(p)}` | {_meaning(p)} |" for p in command.params if not p.hidden]
        yield "\n".join(["| Argument or option | Meaning |", "|---|---|", *rows])


def _label(parameter: Any) -> str:
    value = (parameter.metavar or parameter.name.upper()).replace("|", "/")
    if parameter.param_type_name == "argument":
        return value
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {value}"


def _meaning(parameter: Any) -> str:
    text = " ".join(_escaped(parameter.help or "").replace("|", "&#124;").split())
    if parameter.required:
        return f"{text} Required." if parameter.param_type_name == "option" else text
    if parameter.show_default and parameter.default is not None and parameter.default is not False:
        return f"{text} Default: `{parameter.default}`."
    return text


def _public_names() -> Iterator[str]:
    for name in sorted(napari_neuroreg.__all__, key=str.lower):
        thing = getattr(napari_neuroreg, name)
        yield f"## {name}"
        if inspect.isclass(thing):
            yield from _class(thing)
        else:
            yield _signature(name, _definition(thing))
            yield from _docstring(inspect.getdoc(thing))


def _definition(thing: Any) -> Any:
    """The syntax tree of a function or class at the top level of its module."""
    module = ast.parse(inspect.getsource(sys.modules[thing.__module__]))
    return next(node for node in module.body if getattr(node, "name", "") == thing.__name__)


def _class(cls: type) -> Iterator[str]:
    """A class with its fields, properties and methods, of which inherited ones are included."""
    fields: dict[str, str] = {}
    members: dict[str, ast.FunctionDef] = {}
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith(napari_neuroreg.__name__):
            for node in _definition(owner).body:
                if isinstance(node, ast.AnnAssign):
                    fields[ast.unparse(node.target)] = ast.unparse(node)
                # An override without a docstring leaves the inherited description in place.
                elif isinstance(node, ast.FunctionDef) and (
                    ast.get_docstring(node) or node.name not in members
                ):
                    members[node.name] = node
    if "__init__" in members:
        yield _signature(cls.__name__, members["__init__"])
    if shown := [text for name, text in fields.items() if not name.startswith("_")]:
        yield "\n    ".join([f"```python\nclass {cls.__name__}:", *shown]) + "\n```"
    yield from _docstring(ast.get_docstring(_definition(cls)))
    for name, node in sorted(members.items()):
        if not name.startswith("_") or name == "__call__":
            yield f"### {cls.__name__}.{name}".replace("__call__", "`__call__`")
            on_class = isinstance(inspect.getattr_static(cls, name), classmethod | staticmethod)
            yield _signature(f"{cls.__name__}.{name}" if on_class else name, node)
            yield from _docstring(ast.get_docstring(node))


def _signature(name: str, function: ast.FunctionDef) -> str:
    returns = ast.unparse(function.returns or ast.Constant(None)).strip("'")
    if any(ast.unparse(decorator).endswith("property") for decorator in function.decorator_list):
        return f"```python\n{name}: {returns}\n```"
    arguments = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(function.args))
    line = f"{name}({arguments})" + ("" if function.name == "__init__" else f" -> {returns}")
    if len(line) > _WIDTH:
        one_each = re.sub(r", (?=\*|\w+:)", ",\n    ", arguments)
        line = line.replace(arguments, f"\n    {one_each},\n")
    return f"```python\n{line}\n```"


def _docstring(text: str | None) -> Iterator[str]:
    """The paragraphs of a docstring in NumPy's style, as Markdown."""
    summary, *sections = _SECTION.split(text or "")
    yield _escaped(summary.strip())
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        if title in _LISTS:
            yield "\n".join(_entry(*entry) for entry in _ENTRY.findall(body))
        else:
            yield _escaped(body.strip())


def _entry(head: str, meaning: str) -> str:
    names, _, kind = head.partition(" : ")
    label = f"`{names}` ({kind})" if kind else f"`{names}`"
    return _escaped(f"- {label}: {' '.join(meaning.split())}".removesuffix(": "))


def main(arguments: list[str] | None = None, folder: Path = PAGES) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if outdated")
    check = parser.parse_args(arguments).check
    texts = {page: filled(page) for page in sorted(folder.glob("*.md"))}
    outdated = {page: text for page, text in texts.items() if text != page.read_text("utf-8")}
    if check and outdated:
        names = ", ".join(page.name for page in outdated)
        sys.exit(f"Outdated in docs/reference: {names}. Run `make reference` and commit them.")
    for page, text in outdated.items():
        page.write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    main()
