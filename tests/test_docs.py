import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", line.lower()).replace(" ", "-") for line in headings}


@pytest.mark.skipif(sys.platform == "win32", reason="the examples are for a POSIX shell")
def test_the_examples_of_the_command_page_run(tmp_path, monkeypatch):
    page = ROOT / "docs" / "commands.md"
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    subprocess.run(["sh", "-ec", "\n".join(blocks(page, "sh"))], check=True)
    name, y, x = (tmp_path / "back.csv").read_text().splitlines()[1].split(",")
    assert name == "cell 1" and (float(y), float(x)) == pytest.approx((120, 85.5), abs=1e-6)
    for code in blocks(page, "python"):
        exec(code, {})
    assert (tmp_path / "edited" / "cells.csv").exists()


def test_the_tutorial_on_genes_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    import anndata
    import matplotlib

    from napari_neuroreg.result.files.exports import export

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(ROOT / "docs" / "genes.md", "python")), names)
    cells = names["cells"]
    order = cells.groupby("cell_type")["events_per_min"].median().sort_values().index
    assert list(order) == ["Pyramidal", "Sst", "Vip", "Pvalb"]
    assert (cells.verdict == "paired").mean() > 0.5 and (tmp_path / "activity.png").exists()
    export(names["result"], "anndata", tmp_path / "cells.h5ad")
    data = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert (data.obsm["spks"] == names["events"][data.obs_names.astype(int)]).all()
    assert abs(data.obsm["traces"].min() - 200) < 0.01 and data.uns["rate_hz"] == 10
    assert list(data.var_names) == ["Slc17a7", "Gad1", "Pvalb", "Sst", "Vip"] and "npix" in data.obs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        file, _, anchor = target.partition("#")
        path = page.parent / file if file else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target


def test_every_picture_is_shown():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [p.name for p in (ROOT / "docs" / "images").iterdir() if f"/{p.name})" not in text] == []


def test_the_reference_has_every_image_format():
    page = (ROOT / "docs" / "reference" / "formats.md").read_text("utf-8")
    modules = (ROOT / "src" / "napari_neuroreg" / "io" / "images" / "formats").glob("*.py")
    assert {m.stem for m in modules if f"/formats/{m.name})" not in page} == {"__init__", "marks"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_shown_has_those_options(page):
    from typer.main import get_command

    from napari_neuroreg.cli import app

    commands = get_command(app).commands
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    for name, rest in re.findall(r"^neuroreg ([a-z-]+)([^#\n]*)", lines, re.M):
        known = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known
