import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
from skimage.draw import disk

from napari_neuroreg import InputError, Progress, Settings
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.inputs.series import open_series
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_experiment
from tests.simulated.series import placed_side

SMALL = {"planes": 2, "field_um": 120, "sections": 4, "lost": [3], "face_down": [2]}


@pytest.fixture(scope="module")
def scene():
    return simulate_experiment(4, **SMALL)


@pytest.fixture
def folder(scene, tmp_path):
    for number, image in scene.sections.items():
        write_image(tmp_path / "cut" / f"mouse7_s{number:02}.ome.tif", image)
    return tmp_path / "cut"


def read(given, cells=None, section_um=20, progress=None, **options):
    series = open_series(given, Settings(**options).reading("fixed"), section_um, cells)
    return {n: series.side(n, progress or Progress()) for n in series.numbers}


def own_tables(scene):
    return {
        n: own.drop(columns="section")
        for n, own in pd.DataFrame(scene.fixed_table()).groupby("section")
    }


@pytest.mark.parametrize("form", ["csv", "named", "parquet", "frame", "folder", "dict"])
def test_every_form_of_cell_list_gives_the_same_sections(scene, tmp_path, form):
    table, given = pd.DataFrame(scene.fixed_table()), tmp_path / "cells.csv"
    if form == "named":
        table = table.assign(section=table.section.map("m7_s{:02}".format)).sample(
            frac=1, random_state=0
        )
    table.to_csv(given, index=False)
    if form == "parquet":
        pytest.importorskip("pyarrow")
        table.to_parquet(given := tmp_path / "cells.parquet")
    if form == "folder":
        (given := tmp_path / "cells").mkdir()
        for number, own in own_tables(scene).items():
            own.to_csv(given / f"section {number}.csv", index=False)
    sides = read({"frame": table, "dict": own_tables(scene)}.get(form, given))
    assert list(sides) == [1, 2, 4]
    for number, side in sides.items():
        rows = np.array(side.cells.ids, int)
        assert sorted(rows) == np.flatnonzero(scene.fixed_sections == number).tolist()
        np.testing.assert_allclose(side.cells.centres, scene.fixed_cells[rows], atol=0.01)


def test_lists_without_a_unit_share_one_pixel_size_and_may_be_short(scene):
    table = pd.DataFrame(scene.fixed_table()).rename(columns={"y_um": "y", "x_um": "x"})
    sides = read(pd.concat([table, table[:1].assign(section=5)]))
    assert len({side.grid.spacing for side in sides.values()}) == 1 and len(sides[5].cells) == 1


def test_images_and_their_cells_may_share_a_folder(scene, folder):
    for number, own in own_tables(scene).items():
        own.to_csv(folder / f"mouse7_s{number:02}.csv", index=False)
    shutil.copy(folder / "mouse7_s01.ome.tif", folder / "overview.tif")
    progress = Progress()
    sides = read(folder, folder, progress=progress)
    assert list(sides) == [1, 2, 4] and "overview.tif" in progress.warnings[0]
    np.testing.assert_allclose(
        sides[4].cells.centres, scene.fixed_cells[scene.fixed_sections == 4], atol=0.01
    )
    assert np.asarray(sides[4].image.data)[90, 80] == scene.sections[4].data[90, 80]


def test_channels_may_be_separate_files(scene, tmp_path):
    for number, image in scene.sections.items():
        for channel in (1, 2):
            tifffile.imwrite(tmp_path / f"s{number}_ch{channel}.tif", image.data * channel)
    side = read(tmp_path, fixed_spacing=0.9, fixed_channel=1)[2]
    assert np.asarray(side.image.data)[90, 80] == 2 * scene.sections[2].data[90, 80]


@pytest.mark.parametrize(("step_um", "shapes"), [(20, [2] * 4), (10, [3] * 2)])
def test_a_stack_is_cut_by_its_z_step(scene, step_um, shapes):
    stack = np.array([scene.sections[n].data for n in (1, 2, 4, 1)])
    sides = read(stack, fixed_spacing=(step_um, 0.9, 0.9))
    assert [side.grid.ndim for side in sides.values()] == shapes


@pytest.mark.parametrize("beside_images", [False, True])
def test_labels_of_different_sections_in_one_stack_stay_apart(scene, beside_images):
    images = np.array([image.data for image in scene.sections.values()])
    labels, centres = np.zeros_like(images), []
    for plane, number in zip(labels, scene.sections, strict=True):
        centres.append(np.rint(scene.fixed_cells[scene.fixed_sections == number] / 0.9))
        for label, centre in enumerate(centres[-1], 1):
            plane[disk(centre, 4, shape=plane.shape)] = label
    given = (images, labels) if beside_images else (labels,)
    for side, own in zip(read(*given, fixed_spacing=0.9).values(), centres, strict=True):
        miss_px = side.cells.centres / 0.9 - own[np.array(side.cells.ids, int) - 1]
        assert np.quantile(np.abs(miss_px), 0.8) < 0.2


def test_bad_series_are_refused_with_the_way_out(scene, folder, tmp_path):
    table, path = pd.DataFrame(scene.fixed_table()), tmp_path / "cells.csv"
    table.drop(columns="section").to_csv(path)
    (tmp_path / "empty").mkdir()
    for given, cells, words in (
        (path, None, "cells.csv has no column named section"),
        (tmp_path / "empty", None, "holds no numbered images"),
        (tmp_path / "gone", None, "gone"),
        (folder, table.assign(section=table.section + 1), "cells in sections 3, 5, but cut has"),
        (table, table, "--fixed-cells has nothing to go with"),
        (table.assign(section=table.section * 9000), None, "do not count sections"),
    ):
        with pytest.raises(InputError, match=words):
            read(given, cells)
    tifffile.imwrite(folder / "mouse7_s01.ome.tif", scene.sections[1].data, ome=False)
    with pytest.raises(InputError, match=r"s01\.ome\.tif states no pixel size"):
        read(folder)


@pytest.mark.parametrize("thin_stacks", [False, True])
def test_placed_sections_make_one_volume(thin_stacks):
    scene = simulate_experiment(4, thin_stacks=thin_stacks, **SMALL)
    side = placed_side(scene, scene.sections, scene.fixed_table(), missed=[4])
    side = pickle.loads(pickle.dumps(side))
    assert set(side.cells.parts) == {1, 2} and len(side.cells.columns.columns) == len(side.cells)
    for part in scene.parts[:2]:
        points = side.cells.centres[side.cells.parts == part.number]
        own = sample(scene.sections[part.number], part.from_frame(points))
        seen = np.isfinite(own + (placed := sample(side.volume, points)))
        assert seen.mean() > 0.7 and np.corrcoef(own[seen], placed[seen])[0, 1] > 0.9
    lost = placed_side(scene, scene.sections).volume
    middle = np.isnan(sample(lost, [[part_z, 0, 0] for part_z in (-30, -10, 10, 30)]))
    assert middle.tolist() == [False, False, True, False]
