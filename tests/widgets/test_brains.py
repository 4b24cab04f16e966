"""Two whole brains, in the dock."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_neuroreg import Registration
from napari_neuroreg.brains.autosave import UNSAVED_BRAINS
from napari_neuroreg.brains.brain import Space, Volume
from napari_neuroreg.brains.formats.surfaces import read_mesh
from napari_neuroreg.brains.formats.volumes import write_volume
from napari_neuroreg.brains.views import straightened
from napari_neuroreg.widgets.file_readers import get_brain_reader
from napari_neuroreg.workflows.review.autosave import find_recoverable
from tests.simulated.brains import phantom_pair

from .person import wait_until

pytest.importorskip("nibabel")

#: As FreeSurfer keeps a volume: its axes run left, down and to the front.
CONFORMED = np.array([[-2, 0, 0, 30], [0, 0, 3, -20], [0, -1, 0, 10], [0, 0, 0, 1.0]])


def test_from_six_files_to_surfaces_before_and_after(person, answer, tmp_path):
    dock, viewer, layers = person.dock, person.viewer, person.viewer.layers
    pair = phantom_pair(0)
    paths = pair.write(tmp_path)
    person.drop(paths["moving"], dock.load.sides["moving"])
    page = viewer.window.dock_widgets["Brain (NeuroReg)"].content
    assert page.active and dock.load.sides["moving"].source is None
    for name in ("fixed", "fixed_surface"):
        viewer.open(paths[name], plugin="napari-neuroreg")
    for name in ("moving_surface", "moving_sphere"):
        person.drop(paths[name], page.form.parts[tuple(name.split("_"))])
    page.expert.transform.value = "affine"
    person.press(page.register)
    assert "add Fixed sphere" in person.message and page.result is None
    answer(paths["fixed_sphere"])
    person.press(page.form.parts["fixed", "sphere"].chooser.open)
    person.press(page.register)
    assert page.result.settings.transform == "affine", person.message
    world = page.result.world
    person.reopen()
    dock = person.dock
    assert "was not saved" in dock.recovery.text.text()
    person.press(dock.recovery.recover)
    page = dock.session.page
    np.testing.assert_allclose(page.result.world([(1, 2, 3)]), world([(1, 2, 3)]), atol=1e-4)
    answer(tmp_path / "result")
    person.press(page.save)
    wait_until(lambda: not find_recoverable([UNSAVED_BRAINS]))

    person.drop(tmp_path / "result", dock)
    assert page.active and page.folder == tmp_path / "result"
    before, after = (page.scene.layers["surface", when] for when in ("before", "after"))
    vertices = pair.moving.cortex.mesh.vertices
    np.testing.assert_allclose(before.vertices, vertices, atol=1e-3)
    world = Registration.load(tmp_path / "result").world
    np.testing.assert_allclose(after.vertices, world(vertices), atol=1e-3)
    assert after.vertex_values.mean() < 0.7 * before.vertex_values.mean()
    assert viewer.dims.ndisplay == 3 and after.visible and not before.visible
    assert page.scene.layers["surface", "fixed"].visible and not layers["fixed.nii.gz"].visible
    person.press(page.before)
    assert before.visible and not after.visible
    person.press(page.sections)
    volume = page.scene.layers["volume", "before"]
    assert viewer.dims.ndisplay == 2 and volume.visible and not before.visible
    np.testing.assert_allclose(volume.affine.affine_matrix, pair.moving.volume.space.affine)

    answer(paths["moving_surface"], tmp_path / "carried.gii")
    person.press(page.warp_file)
    np.testing.assert_allclose(
        read_mesh(tmp_path / "carried.gii").vertices, after.vertices, atol=1e-3
    )
    person.go_to("Match")
    assert viewer.dims.order == (0, 1, 2) and viewer.scene.camera.orientation2d[0] == "down"


def test_a_volume_lies_by_its_affine_and_can_be_cut_along_the_world(tmp_path):
    from napari.layers import Layer

    data = np.zeros((20, 40, 14), np.float32)
    data[4:7, 25:32, 8:11] = 1
    write_volume(tmp_path / "T1.mgz", Volume(data, Space(data.shape, CONFORMED)))
    (read,) = get_brain_reader(str(tmp_path / "T1.mgz"))(str(tmp_path / "T1.mgz"))
    layer = Layer.create(*read)
    assert layer.data_to_world(np.argwhere(layer.data).mean(axis=0)) == pytest.approx((20, 7, -18))
    assert np.diag(layer.affine.affine_matrix).tolist() == [-2, 3, -1, 1]

    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec((0.2, -0.1, 0.3)).as_matrix()
    level = straightened(Volume(data, Space(data.shape, turn @ CONFORMED)))
    centre = np.average(np.indices(level.data.shape).reshape(3, -1), 1, level.data.ravel())
    assert level.space.to_world(centre) == pytest.approx(turn[:3, :3] @ (20, 7, -18), abs=0.2)
    assert np.count_nonzero(level.space.affine[:3, :3]) == 3
