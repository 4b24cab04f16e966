"""The tables, the page and the saved decisions, and the command that writes them."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from napari_neuroreg import InputError, Progress, Registration, Study, link
from napari_neuroreg.workflows.study.saved import read_brightness

from ...cli.test_commands import neuroreg
from .laboratory import BACKGROUNDS, DAY1, DAY2, DAY3, ROUND, STACK, moved, neuron_of
from .test_linking import complete

SAMPLE = Path(__file__).parent / "study-v1"


def test_the_tables_have_the_users_ids_and_each_channels_brightness(lab, study):
    links = pd.read_csv(lab.folder / "study" / "links.csv", dtype={"cell_id": str})
    assert links.to_dict("list") == study.links
    assert list(links) == ["neuron", "dataset", "cell_id", "probability"]
    neurons = pd.read_csv(lab.folder / "study" / "neurons.csv")
    assert list(neurons)[:7] == ["neuron", DAY1, DAY2, DAY3, STACK, ROUND, "probability"]
    wide = links.astype({"cell_id": int}).pivot(index="neuron", columns="dataset", values="cell_id")
    assert np.array_equal(wide[[*study.datasets]], neurons[[*study.datasets]], equal_nan=True)
    stained = neurons.dropna(subset=ROUND)
    assert neurons.drop(stained.index).filter(like="_au").isna().all(axis=None)
    assert (stained[f"{ROUND}:GCaMP:mean_au"] == 900).mean() > 0.99
    assert np.mean(abs(stained[f"{ROUND}:Gad1 <b>:mean_au"] - 1000 - stained[ROUND]) < 1) > 0.6
    for channel, level in BACKGROUNDS.items():
        assert (stained[f"{ROUND}:{channel}:background_au"] == level).mean() > 0.9
    positions = pd.read_csv(lab.folder / "study" / "positions.csv").query("dataset == @DAY2")
    given = pd.read_csv(lab.folder / DAY2)
    assert positions[["cell_id", "y_px", "x_px"]].to_numpy() == pytest.approx(given.to_numpy())


def test_an_image_that_is_gone_costs_only_its_columns(lab, study, tmp_path):
    result, progress = Registration.load(lab.results()[-1]), Progress()
    (lab.folder / ROUND).rename(tmp_path / ROUND)
    try:
        link(result, tmp_path / "out", progress=progress)
        measured_before = Study.load(lab.folder / "study").neurons
    finally:
        (tmp_path / ROUND).rename(lab.folder / ROUND)
    assert f"{ROUND} has no brightness columns" in progress.warnings[0]
    assert pd.DataFrame(measured_before).equals(pd.DataFrame(study.neurons))
    assert "_au" not in (tmp_path / "out" / "neurons.csv").read_text()


def test_the_command_names_a_wrong_registration_everywhere(lab, triangle, tmp_path):
    moved(triangle[2], (20.0, 0.0)).save(tmp_path / "<script>")
    good = lab.results([(DAY1, DAY2), (DAY2, DAY3)])
    run = neuroreg("link", *good, tmp_path / "<script>", "--out", tmp_path / "out")
    assert run.exit_code == 0 and "<script> (day1.csv to day3.csv) is wrong" in run.stderr
    assert pd.read_csv(tmp_path / "out" / "conflicts.csv").result[0] == str(tmp_path / "<script>")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed((tmp_path / "out" / "study.html").read_text("utf-8"))
    assert "script" not in tags and tags.count("image") == 1 + 12 * 3
    assert "wrong, left out" in texts and any("<script> (day1.csv" in text for text in texts)


def test_nobody_elses_files_are_replaced(lab, tmp_path):
    results = lab.results([(DAY1, DAY2)])
    (tmp_path / "neurons.csv").write_text("mine")
    run = neuroreg("link", *results, "--out", tmp_path)
    assert run.exit_code == 2 and "--overwrite" in run.stderr
    assert (tmp_path / "neurons.csv").read_text() == "mine"
    assert neuroreg("link", *results, "--out", tmp_path, "--overwrite").exit_code == 0
    assert "single registration" in neuroreg("link", *results, "--out", *results).stderr
    assert "--workers" in neuroreg("link", *results, "--out", tmp_path, "--workers", 1).stderr


def test_decisions_last_through_saving_moving_and_linking_again(triangle, tmp_path):
    study = link(triangle[:2])
    one, other = complete(study, 2)
    study = study.split({DAY2: one[DAY2]}).confirm(other)
    study.save(tmp_path / "first")
    folder = (tmp_path / "first").rename(tmp_path / "moved")
    assert Study.load(folder).links == study.links
    found = neuron_of(link(triangle, folder))
    assert found[DAY1, one[DAY1]] == found[DAY3, one[DAY3]] != found[DAY2, one[DAY2]]

    assert "not in the study any more" in link(triangle[0], folder).warnings[0]
    link(triangle[0]).save(folder)
    assert neuron_of(link(triangle, folder)) == found
    assert not list(folder.glob("decisions-earlier-*"))


def test_the_first_version_opens_and_a_later_one_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "study")
    found = neuron_of(Study.load(folder))
    expected = json.loads((folder / "expected.json").read_text())
    for name, count in (("together", 1), ("apart", 2)):
        assert len({found[tuple(cell)] for cell in expected[name]}) == count
    for name in ("decisions.json", "study.json"):
        text = (folder / name).read_text()
        for damaged, cause in ((text[:-9], "damaged"), (text.replace('n": 1', 'n": 9'), "later")):
            (folder / name).write_text(damaged)
            with pytest.raises(InputError, match=f"{name}.* {cause}"):
                Study.load(folder)
        (folder / name).write_text(text)


def test_brightness_of_the_first_version_opens():
    (measured,) = read_brightness(SAMPLE / "brightness.json").values()
    assert measured.channels == ("GCaMP", "Gad1") and measured.means.tolist() == [[812.5, 40.0]]
    assert np.array_equal(measured.backgrounds, [[100.0, np.nan]], equal_nan=True)
