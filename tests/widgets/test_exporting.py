"""Saving and exporting from the dock."""

from dataclasses import replace

import numpy as np
import SimpleITK as sitk

from napari_neuroreg import Registration, register
from napari_neuroreg.simulation import simulate_pair
from tests.simulated.artefacts import torn

from ..workflows.review.scenes import small_pair
from .conftest import WRONG


def test_the_figure_and_the_affine_part_are_written(reviewer, answer, tmp_path):
    reviewer.go_to("Export")
    shown = {layer.colormap.name: layer for layer in reviewer.viewer.layers if layer.visible}
    np.testing.assert_allclose(shown["green"].extent.world, shown["magenta"].extent.world)
    assert (shown["green"].name, len(shown)) == ("two-photon warped", 2)
    names = {"figure": "figure.pdf", "affine": "affine.txt", "itk-affine": "affine.tfm"}
    for kind, name in names.items():
        answer(tmp_path / name)
        reviewer.press(reviewer.dock.export.files[kind])
        if kind == "figure":
            dialog = reviewer.dock.export.figure
            assert dialog.picture.pixmap().width() > 400 and not (tmp_path / name).exists()
            reviewer.press(dialog.save)
        assert name in reviewer.message
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    own = np.array([120.0, 110.0])
    other = small_pair().truth(own)
    assert np.abs((np.loadtxt(tmp_path / "affine.txt") @ [*own, 1])[:2] - other).max() < 6
    back = sitk.ReadTransform(tmp_path / "affine.tfm").TransformPoint(other[::-1].tolist())
    assert np.abs(back[::-1] - own).max() < 6


def test_saving_takes_in_what_was_decided_elsewhere_meanwhile(reviewer, tmp_path):
    reviewer.key("J")
    (own,) = reviewer.state.matches.ids[reviewer.state.matches.decided]
    other = next(row for row in WRONG if row != own)
    elsewhere = Registration.load(tmp_path / "result")
    matches = elsewhere.matches.with_state([other], "rejected")
    elsewhere.with_matches(matches).save(tmp_path / "result")
    reviewer.go_to("Export")
    reviewer.press(reviewer.dock.export.save)
    for matches in (reviewer.state.matches, Registration.load(tmp_path / "result").matches):
        assert set(matches.ids[matches.decided]) == {own, other}
    assert reviewer.dock.export.where.text() == "Saved in result."


def test_a_torn_field_is_reviewed_and_exported_in_pieces(person, answer, tmp_path):
    scene = simulate_pair(2, size_um=300, moving_spacing=1.2, fixed_spacing=1.0, missing=0.1)
    fixed, truth = torn(scene.fixed, scene.truth, scene.fixed.grid.size_um[1] / 2, (15, 45))
    scene = replace(scene, fixed=fixed, truth=truth)
    register(scene.moving, fixed).save(tmp_path / "torn")
    person.drop(tmp_path / "torn", person.dock)
    person.key("N")
    person.key("J")
    result = person.state.assessment.registration
    miss = np.linalg.norm(result.transform(scene.moving_cells) - truth(scene.moving_cells), axis=1)
    assert result.transform.torn and np.percentile(miss, 80) < 3
    for title in ("Judge", "Cells", "Export"):
        person.go_to(title)
    answer(tmp_path / "warped.ome.tif")
    person.press(person.dock.export.files["warped"])
    assert (tmp_path / "warped.ome.tif").exists()
