"""MkDocs hooks: the README and the changelog as pages, links to the source, and unlisted pages."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    listed = set(_pages_in(config.nav))
    if others := [f.src_uri for f in files.documentation_pages() if f.src_uri not in listed]:
        config.nav.append({"More": others})
    return files


def on_page_markdown(markdown, **_):
    """The site holds no source files, so a link to one keeps only its text."""
    return re.sub(r"\[([^]]+)\]\((?:\.\./)+(?:src|tests|benchmarks)/[^)]*\)", r"\1", markdown)


def _pages_in(entry):
    if isinstance(entry, str):
        yield entry
    else:
        for part in entry.values() if isinstance(entry, dict) else entry:
            yield from _pages_in(part)
