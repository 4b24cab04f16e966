"""MkDocs hooks: the README and the changelog as pages, the reference, and pages not in the menu."""

import ast
import html
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from typer.main import get_command

from napari_neuroreg.cli import app

ROOT = Path(__file__).parents[1]
_COMMANDS_MARK = "<!-- commands -->"
#: A line that only links to a source file. The site shows that file's docstring in its place.
_MODULE_LINK = re.compile(r"^\[.*\]\((?:\.\./)+(src/.*\.py)\)$", re.M)


def on_files(files, config):
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    listed = set(_pages_in(config.nav))
    if others := [f.src_uri for f in files.documentation_pages() if f.src_uri not in listed]:
        config.nav.append({"More": others})
    return files


def on_page_markdown(markdown, **_):
    markdown = _MODULE_LINK.sub(lambda link: _docstring(ROOT / link[1]), markdown)
    # The site holds no source files, so any other link to one keeps only its text.
    markdown = re.sub(r"\[([^]]+)\]\((?:\.\./)+(?:src|tests|benchmarks)/[^)]*\)", r"\1", markdown)
    if _COMMANDS_MARK not in markdown:
        return markdown
    sections = (_section(*item) for item in get_command(app).commands.items())
    return markdown.replace(_COMMANDS_MARK, "\n\n".join(sections))


def _docstring(path):
    text = ast.get_docstring(ast.parse(path.read_text("utf-8")))
    if not text:
        raise PluginError(f"{path} has no docstring, and the reference shows it.")
    return text


def _pages_in(entry):
    if isinstance(entry, str):
        yield entry
    else:
        for part in entry.values() if isinstance(entry, dict) else entry:
            yield from _pages_in(part)


def _section(name, command):
    arguments = [_label(p) for p in command.params if p.param_type_name == "argument"]
    lines = [f"## {name}", "", _plain(command.help), ""]
    lines += [f"    neuroreg {' '.join([name, *arguments])} [OPTIONS]", ""]
    lines += ["| Argument or option | Meaning |", "|---|---|"]
    lines += [f"| `{_label(p)}` | {_meaning(p)} |" for p in command.params if not p.hidden]
    return "\n".join(lines)


def _label(parameter):
    value = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return value
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {value}"


def _meaning(parameter):
    text = _plain(parameter.help or "").replace("|", "&#124;")
    if parameter.required:
        return f"{text} Required." if parameter.param_type_name == "option" else text
    if parameter.show_default and parameter.default not in (None, False):
        return f"{text} Default: `{parameter.default}`."
    return text


def _plain(text):
    return html.escape(text, quote=False)
