"""Stepping through a batch."""

import csv

from napari_neuroreg import Progress, Registration
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.workflows.batch.sites import read_sites
from napari_neuroreg.workflows.batch.state import Batch, list_sites

from ..workflows.review.scenes import small_pair, truthful, with_wrong
from .conftest import WRONG


def test_sites_are_saved_as_they_are_left_and_a_missing_one_can_be_registered(person, tmp_path):
    dock, state, folder = person.dock, person.state, tmp_path / "study"
    write_image(tmp_path / "a.ome.tif", small_pair().moving)
    write_image(tmp_path / "b.ome.tif", small_pair().fixed)
    rows = [f"{name},a.ome.tif,b.ome.tif,correlation" for name in ("good", "<b>bad", "left")]
    (tmp_path / "sites.csv").write_text("\n".join(["name,moving,fixed,method", *rows]))
    Batch(folder, read_sites(tmp_path / "sites.csv", Progress())).save()
    folders = {site.name: site.folder for site in list_sites(folder)}
    truthful().save(folders["good"])
    with_wrong(truthful(noise_um=2), WRONG, 30).save(folders["<b>bad"])

    person.viewer.open(folder / "batch.json", plugin="napari-neuroreg")
    person.settle()
    assert [site.name for site in dock.sites.sites] == ["left", "<b>bad", "good"]
    assert state.folder == folders["<b>bad"] and dock.page is dock.review
    person.key("J")
    person.go_to("Judge")
    person.key("PgDown")
    assert state.folder == folders["good"] and dock.page is dock.judge
    assert Registration.load(folders["<b>bad"]).matches.kept.sum() == 79
    summary = csv.DictReader((folder / "summary.csv").read_text("utf-8").splitlines())
    assert sorted(row["matches"] for row in summary)[-2:] == ["79", "80"]

    person.key("PgUp")
    person.press(dock.sites.previous)
    assert dock.page is dock.match and state.review is None and not dock.review.available
    assert dock.match.outcome.text() == "left: pending."
    person.press(dock.match.register)
    person.press(dock.sites.next)
    assert {site.status for site in list_sites(folder)} == {"registered"}
    assert "µm" in dock.sites.list.itemText(0)
