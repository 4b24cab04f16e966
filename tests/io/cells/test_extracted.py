"""What source extraction saves: Suite2p's planes and merges, CaImAn, NWB and MATLAB files."""

import h5py
import numpy as np
import pytest
import tifffile
from scipy import sparse
from scipy.io import savemat

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.cells.cell_files import is_cell_file, read_cells
from napari_neuroreg.io.cells.suite2p import read_traces
from napari_neuroreg.io.protection.fingerprints import fingerprint
from napari_neuroreg.model import InputError, Progress, Reading

from .test_cell_files import CENTRES, EXPECTED, by_id, label_plane, save_suite2p

SHAPE = (64, 96)
DISTANCES = np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRES[:, None, None], axis=-1)
FOOTPRINTS = np.where(DISTANCES < 5, np.exp(-(DISTANCES**2) / 18), 0).astype(np.float32)
COLUMNS = sparse.csc_array(FOOTPRINTS.transpose(1, 2, 0).reshape(-1, 5, order="F"))
MEAN = FOOTPRINTS.sum(axis=0)


def numbered(rows, first=0):
    return {str(row + first): CENTRES[row].tolist() for row in rows}


def load(folder, name):
    content = np.load(folder / f"{name}.npy", allow_pickle=True)
    return content if content.ndim else content.item()


def test_fall_mat_is_the_same_as_its_folder(tmp_path):
    folder = save_suite2p(tmp_path / "plane0")
    saved = {name: load(folder, name) for name in ("stat", "iscell", "F", "Fneu", "ops")}
    del saved["ops"]["path"], saved["ops"]["date"]
    savemat(folder / "Fall.mat", saved)
    found = read_cells(folder / "Fall.mat", projection="max")
    assert by_id(found) == numbered([0, 2, 3, 4]) and found.notes == ()
    assert found.recording.data[0, 0, 0, 10, 20] == 2 * (10 * 96 + 20)
    np.testing.assert_allclose(read_traces(found.cells).of("2"), np.arange(20, 30) - 7)
    np.save(folder / "iscell.npy", np.ones((5, 2)))
    assert "marks other ROIs" in read_cells(folder / "Fall.mat").notes[0]
    for file in folder.glob("*.npy"):
        file.unlink()
    assert by_id(read_cells(tmp_path)) == numbered([0, 2, 3, 4])


def test_combined_planes_are_taken_apart(tmp_path):
    planes = [save_suite2p(tmp_path / f"plane{plane}") for plane in range(3)]
    stat, mean = [], np.zeros((128, 192), np.float32)
    for plane, (y, x) in enumerate([(0, 0), (0, 96), (64, 0)]):
        rois = load(planes[plane], "stat")
        stat += [{"ypix": r["ypix"] + y, "xpix": r["xpix"] + x, "iplane": plane} for r in rois]
        mean[y : y + 64, x : x + 96] = MEAN + plane
    flags = np.tile(load(planes[0], "iscell"), (3, 1))
    flags[10] = 0
    (combined := tmp_path / "combined").mkdir()
    for name, content in {"stat": stat, "iscell": flags, "ops": {"meanImg": mean}}.items():
        np.save(combined / f"{name}.npy", content)

    first = read_cells(combined)
    assert by_id(first) == numbered([0, 2, 3, 4]) and "only the first" in first.notes[0]
    side = Source.open(combined, Reading(spacing=1, plane=2)).sides(run := Progress())[0]
    assert by_id(side) == numbered([2, 3, 4], 10) and "plane2/iscell.npy differs" in run.warnings[0]
    np.testing.assert_allclose(side.image.data[10, 12], 3)
    assert "combined/iscell.npy differs" in read_cells(tmp_path, plane=2).notes[0]
    assert read_cells(planes[1]).notes == ()
    with pytest.raises(InputError, match="no set of cells 3"):
        read_cells(combined, plane=3)
    np.save(combined / "ops.npy", {"meanImg": mean, "nrois": 3})
    assert len(read_cells(combined).cells) == 11


def save_combined(root, corners, places, shape, **options):
    """Save a folder for each plane in `corners`, and `combined` with the planes at them."""
    stat, mean = [], np.zeros(shape, np.float32)
    for (number, (y, x)), place in zip(corners.items(), places, strict=True):
        folder = save_suite2p(root / f"plane{number}", new=True)
        np.save(folder / "db.npy", options)
        rois = load(folder, "stat")
        stat += [{"ypix": r["ypix"] + y, "xpix": r["xpix"] + x, "iplane": place} for r in rois]
        mean[y : y + 64, x : x + 96] = MEAN + number
    flags = np.tile(load(folder, "iscell"), (len(corners), 1))
    (combined := root / "combined").mkdir()
    for name, content in {"stat": stat, "iscell": flags, "db": options | {"meanImg": mean}}.items():
        np.save(combined / f"{name}.npy", content)
    return combined


@pytest.mark.parametrize(
    ("corners", "places", "shape"),
    [
        ({1: (0, 0), 2: (0, 96)}, (0, 1), (64, 192)),
        ({1: (0, 96), 2: (64, 0)}, (1, 2), (128, 192)),
    ],
    ids=["since 1.1", "before 1.1"],
)
def test_planes_keep_their_numbers_after_a_flyback_plane(tmp_path, corners, places, shape):
    combined = save_combined(tmp_path, corners, places, shape, nplanes=3, ignore_flyback=[0])
    for plane in (1, 2):
        found = read_cells(combined, plane=plane)
        assert by_id(found) == numbered([0, 2, 3, 4], 5 * plane - 5) and found.notes == ()
        np.testing.assert_array_equal(found.recording.data[0, 0, 0], MEAN + plane)
        assert read_cells(tmp_path / f"plane{plane}").notes == ()
    assert read_cells(combined).cells.ids[0] == "0"
    for path in (combined, tmp_path):
        with pytest.raises(InputError, match="flyback plane"):
            read_cells(path, plane=0)


@pytest.mark.parametrize("nplanes", [2, 4], ids=["since 1.0", "before 1.0"])
def test_a_mesoscopes_planes_are_its_depths(tmp_path, nplanes):
    corners = {0: (0, 0), 1: (0, 96), 2: (64, 0), 3: (64, 96)}
    combined = save_combined(tmp_path, corners, range(4), (128, 192), nplanes=nplanes, nrois=2)
    second = {str(15 + row): (CENTRES[row] + (0, 96)).tolist() for row in (0, 2, 3, 4)}
    for path in (combined, tmp_path):
        found = read_cells(path, plane=1)
        assert by_id(found) == numbered([0, 2, 3, 4], 10) | second and found.notes == ()
        np.testing.assert_array_equal(found.recording.data[0, 0, 0], np.c_[MEAN + 2, MEAN + 3])
    combined.rename(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="those of depth 1 start at plane2"):
        read_cells(tmp_path, plane=1)


def test_the_parts_of_a_merged_roi_are_no_cells(tmp_path):
    folder = save_suite2p(tmp_path / "plane0")
    stat = [roi | {"imerge": [], "inmerge": 0} for roi in load(folder, "stat")]
    for parts in ([0, 2], [0, 2, 3]):
        pixels = {key: np.concatenate([stat[n][key] for n in parts]) for key in ("ypix", "xpix")}
        stat.append(pixels | {"imerge": np.array(parts), "inmerge": -1})
        for part in parts:
            stat[part]["inmerge"] = len(stat) - 1
    np.save(folder / "stat.npy", stat)
    np.save(folder / "iscell.npy", np.ones((7, 2)))
    assert read_cells(folder).cells.ids == ("1", "4", "6")


def save_caiman(path, accepted=(0, 2, 3)):
    with h5py.File(path, "w") as file:
        for part in ("data", "indices", "indptr", "shape"):
            file[f"estimates/A/{part}"] = getattr(COLUMNS, part)
        file["dims"], file["estimates/dims"], file["estimates/Cn"] = SHAPE, "NoneType", MEAN
        file["estimates/idx_components"] = accepted


def test_caiman_gives_its_accepted_components(tmp_path):
    save_caiman(path := tmp_path / "results.hdf5")
    found = read_cells(path)
    assert is_cell_file(path) and by_id(found) == numbered([0, 2, 3]) and found.shape == SHAPE
    np.testing.assert_array_equal(found.recording.data[0, 0, 0], MEAN)
    for accepted in ("NoneType", [1, 7]):
        save_caiman(path, accepted)
        found = read_cells(path)
        assert by_id(found) == numbered(range(5)) and "all 5 were used" in found.notes[-1]


@pytest.mark.parametrize(
    ("lists", "rows"),
    [
        ({"rejected_list": [2.0]}, [0, 3]),
        ({"rejected_list": [2], "accepted_list": [1, 4]}, [1, 4]),
        ({"rejected_list": [2], "idx_components": "NoneType"}, [0, 1, 3, 4]),
    ],
)
def test_what_was_rejected_in_caimans_viewer_stays_out(tmp_path, lists, rows):
    save_caiman(path := tmp_path / "results.hdf5", lists.get("idx_components", (0, 2, 3)))
    with h5py.File(path, "a") as file:
        for key in lists.keys() - {"idx_components"}:
            file[f"estimates/{key}"] = lists[key]
    assert by_id(read_cells(path)) == numbered(rows)


def save_nwb(path, masks):
    with h5py.File(path, "w") as file:
        file.attrs["neurodata_type"] = "NWBFile"
        plane = file.create_group("general/optophysiology/plane")
        plane["grid_spacing"] = [8e-7, 8e-7]
        plane["grid_spacing"].attrs["unit"] = "meters"
        images = file.create_group("processing/ophys/Summary")
        images["mean"], images.attrs["neurodata_type"] = MEAN, "Images"
        for name in ("Background", "Cells"):
            table = file.create_group(f"processing/ophys/ImageSegmentation/{name}")
            table.attrs["neurodata_type"] = "PlaneSegmentation"
            table["id"], table["imaging_plane"] = np.arange(5) + 100, h5py.SoftLink(plane.name)
            table["Accepted"] = [1, 0, 1, 1, 1] if name == "Cells" else [0, 1, 0, 0, 0]
            if masks == "image_mask":
                table[masks] = FOOTPRINTS
                continue
            cell, y, x = np.nonzero(FOOTPRINTS)
            fields = {"x": y, "y": x, "z": cell, "weight": FOOTPRINTS[cell, y, x]}
            if masks == "pixel_mask":
                del fields["z"]
            table[masks] = np.rec.fromarrays(list(fields.values()), names=list(fields))
            table[f"{masks}_index"] = np.bincount(cell).cumsum()


@pytest.mark.parametrize("masks", ["image_mask", "pixel_mask", "voxel_mask"])
def test_nwb_plane_segmentations(tmp_path, masks):
    save_nwb(path := tmp_path / "session.nwb", masks)
    found, rows = read_cells(path), [0, 2, 3, 4]
    assert found.cells.ids == tuple(numbered(rows, 100)) and found.scenes == ("Cells", "Background")
    expected = np.c_[rows, CENTRES[rows]] if masks == "voxel_mask" else CENTRES[rows]
    np.testing.assert_allclose(found.cells.centres, expected)
    assert read_cells(path, scene=1).cells.ids == ("101",)
    if masks != "voxel_mask":
        side = Source.open(path, Reading(scene=0)).sides(Progress())[0]
        assert not side.cells_only and side.grid.spacing == pytest.approx((0.8, 0.8))


def save_hdf5_mat(path, name, array):
    """As MATLAB's -v7.3 does, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = array.T
        file[name].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as handle:
        handle.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


LAST = FOOTPRINTS.transpose(1, 2, 0)
STACKS = {
    "CellReg.mat": lambda path: savemat(path, {"allFiltersMat": FOOTPRINTS}),
    "CellReg 7.3.mat": lambda path: save_hdf5_mat(path, "footprints", FOOTPRINTS),
    "EXTRACT.mat": lambda path: savemat(path, {"output": {"spatial_weights": LAST, "m": MEAN}}),
    "CNMF-E.mat": lambda path: savemat(path, {"A": COLUMNS, "options": {"d1": 64, "d2": 96}}),
    "centroids.mat": lambda path: savemat(path, {"centroids": CENTRES[:, ::-1] + 1}),
    "first.npy": lambda path: np.save(path, FOOTPRINTS),
    "last.npy": lambda path: np.save(path, LAST > 0),
    "pages.tif": lambda path: tifffile.imwrite(path, FOOTPRINTS, photometric="minisblack"),
}


@pytest.mark.parametrize("name", STACKS)
def test_stacks_of_footprints(tmp_path, name):
    STACKS[name](tmp_path / name)
    found = Source.open(tmp_path / name, Reading()).segmentation
    assert by_id(found) == numbered(range(5), name.endswith(".mat"))


def test_other_mat_files(tmp_path):
    savemat(path := tmp_path / "a.mat", {"L": label_plane(), "traces": np.ones((5, 90)).cumsum(1)})
    assert by_id(read_cells(path)) == EXPECTED
    savemat(path, {"days": np.array([FOOTPRINTS, FOOTPRINTS[1:]], object)})
    assert read_cells(path).scenes == ("days{1}", "days{2}")
    assert len(read_cells(path, scene=1).cells) == 4
    savemat(path, {"mean": np.random.default_rng(0).random(SHAPE)})
    with pytest.raises(InputError, match="no variable with cells"):
        read_cells(path)


@pytest.mark.parametrize("name", ["a.hdf5", "a.mat"])
def test_damage_is_refused_by_name(tmp_path, fuzz, name):
    (save_caiman if name == "a.hdf5" else STACKS["CNMF-E.mat"])(tmp_path / name)
    fuzz(tmp_path / name, read_cells, rounds=20)


def save_inscopix(folder, stem="day1", statuses=("accepted", "rejected", *["accepted"] * 3)):
    folder.mkdir(exist_ok=True)
    names = [f"C{row:03}" for row in range(5)]
    for name, footprint in zip(names, FOOTPRINTS, strict=True):
        tifffile.imwrite(folder / f"{stem}_{name}.tif", footprint)
    tifffile.imwrite(folder / f"{stem}_accepted-cells-map.tif", MEAN)
    rows = [f"{n},{s},{x},{y}" for n, s, (y, x) in zip(names, statuses, CENTRES, strict=True)]
    (folder / f"{stem}-props.csv").write_text("\n".join(["Name,Status,CentroidX,CentroidY", *rows]))
    traces = [[" ", *names], ["Time(s)/Cell Status", *statuses], ["0"] * 6]
    (folder / f"{stem}.csv").write_text("\n".join(map(", ".join, traces)))


ACCEPTED = {f"C{row:03}": CENTRES[row].tolist() for row in (0, 2, 3, 4)}


@pytest.mark.parametrize(
    "part", ["", "day1_C001.tif", "day1_accepted-cells-map.tif", "day1.csv", "day1-props.csv"]
)
def test_any_file_of_an_inscopix_export_opens_its_accepted_cells(tmp_path, part):
    save_inscopix(tmp_path / "export")
    found = Source.open(tmp_path / "export" / part, Reading()).segmentation
    assert by_id(found) == ACCEPTED and found.shape == SHAPE and found.notes == ()


def test_inscopixs_status_is_that_of_the_same_set(tmp_path):
    save_inscopix(folder := tmp_path / "export")
    save_inscopix(folder, "day10", ["rejected", "undecided", *["accepted"] * 3])
    assert by_id(read_cells(folder / "day1_C000.tif")) == ACCEPTED
    other = read_cells(folder / "day10_C000.tif")
    assert other.cells.ids[0] == "C001" and "1 cells of day10_C*.tif are undec" in other.notes[0]
    with pytest.raises(InputError, match="2 of Inscopix's cell sets"):
        read_cells(folder)
    (folder / "day10.csv").replace(folder / "day1.csv")
    with pytest.raises(InputError, match="disagree"):
        read_cells(folder / "day1_C000.tif")
    assert by_id(read_cells(folder / "day1-props.csv")) == ACCEPTED
    table = (folder / "day1-props.csv").rename(tmp_path / "properties.csv")
    for file in folder.glob("*.csv"):
        file.unlink()
    assert by_id(read_cells(folder / "day1_C000.tif")) == by_id(read_cells(table)) == ACCEPTED
    table.unlink()
    assert "all 5 cells were used" in read_cells(folder / "day1_C000.tif").notes[0]


def test_rejecting_an_inscopix_cell_changes_the_input(tmp_path):
    save_inscopix(folder := tmp_path / "export")
    before = fingerprint(folder / "day1_C000.tif")
    assert fingerprint(folder) == before
    save_inscopix(folder, statuses=["rejected"] * 2 + ["accepted"] * 3)
    assert fingerprint(folder / "day1_C000.tif") != before


def test_channels_that_are_named_like_inscopixs_cells_are_images(tmp_path):
    for channel in range(4):
        tifffile.imwrite(tmp_path / f"section_C00{channel}.tif", MEAN + channel)
    assert not is_cell_file(tmp_path) and not is_cell_file(tmp_path / "section_C001.tif")
