"""The generator of docs/reference. `.ci/run` checks that the committed pages are current."""

import pytest

from scripts.make_reference import PAGES, filled, main


@pytest.fixture
def page(tmp_path):
    (tmp_path / "src" / "napari_neuroreg").mkdir(parents=True)
    (tmp_path / "docs").mkdir()
    page = tmp_path / "docs" / "page.md"
    page.write_text("# Title\n\n[one](../src/napari_neuroreg/one.py)\n\nBy hand.\n", "utf-8")
    return page


def document(page, text):
    (page.parents[1] / "src" / "napari_neuroreg" / "one.py").write_text(f'"""{text}"""', "utf-8")


def test_a_changed_docstring_fails_the_check_until_the_page_is_made_again(page):
    document(page, "The first text.")
    main([], page.parent)
    main(["--check"], page.parent)
    document(page, "In µm, as <name> or `<name>`.")
    with pytest.raises(SystemExit, match=r"page\.md"):
        main(["--check"], page.parent)
    assert "The first text." in page.read_text("utf-8")
    main([], page.parent)
    main(["--check"], page.parent)
    text = page.read_text("utf-8")
    assert "In µm, as &lt;name> or `<name>`." in text and "first" not in text
    assert text.startswith("# Title\n") and text.endswith("\n\nBy hand.\n")


def test_a_missing_source_or_docstring_is_named(page):
    with pytest.raises(SystemExit, match=r"one\.py, which does not exist"):
        main([], page.parent)
    document(page, "")
    with pytest.raises(SystemExit, match=r"one\.py has no docstring"):
        main([], page.parent)


@pytest.mark.parametrize(
    ("name", "shown"),
    [("commands.md", "| `--out DIR` |"), ("python.md", "\nRegistration.load(folder: ")],
)
def test_a_page_holds_nothing_of_this_terminal_or_computer(name, shown, monkeypatch):
    texts = set()
    for columns in ("40", "200"):
        monkeypatch.setenv("COLUMNS", columns)
        texts.add(filled(PAGES / name))
    (text,) = texts
    assert shown in text and " at 0x" not in text and str(PAGES.parents[1]) not in text
