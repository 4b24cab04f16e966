"""Any file of a set opens the set, and a size that one of them states is used."""

import numpy as np
import pytest
import tifffile
import zarr

from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.io.protection.fingerprints import fingerprint
from napari_neuroreg.model import InputError

#: (t, c, z, y, x)
DATA = np.random.default_rng(0).integers(0, 4000, (2, 2, 3, 16, 20), np.uint16)
NAMES = {index: "scan_{}_{}_{}.ome.tif".format(*index) for index in np.ndindex(DATA.shape[:3])}
FIRST, LATER = NAMES[0, 0, 0], NAMES[1, 0, 2]


def ome(content, uuid):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="urn:uuid:{uuid}">{content}</OME>'


def image(content):
    sizes = " ".join(f'Size{axis}="{n}"' for axis, n in zip("TCZYX", DATA.shape, strict=True))
    sizes += ' PhysicalSizeX="0.5" PhysicalSizeY="0.5" PhysicalSizeZ="2"'
    return f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{content}</Pixels></Image>'


def write_set(folder, kind):
    """A file for each plane. The header is in all, in the first, or in a companion file."""
    whole = image(
        "".join(
            f'<TiffData FirstT="{t}" FirstC="{c}" FirstZ="{z}" IFD="0" PlaneCount="1">'
            f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
            for (t, c, z), name in NAMES.items()
        )
    )
    header = "scan.companion.ome" if kind == "companion" else FIRST
    if kind == "companion":
        (folder / header).write_text(ome(whole, header))
    other = {"all": whole, "ThorImage": image('<Plane TheC="0" TheZ="0" TheT="0"/>')}.get(
        kind, f'<BinaryOnly MetadataFile="{header}" UUID="urn:uuid:{header}"/>'
    )
    for index, name in NAMES.items():
        text = ome(whole if name == header else other, name)
        tifffile.imwrite(folder / name, DATA[index], description=text, metadata=None, ome=False)
    return header


@pytest.mark.parametrize("kind", ["all", "first", "companion", "ThorImage"])
def test_any_file_of_an_ome_tiff_opens_all_of_it(tmp_path, kind):
    header = write_set(tmp_path, kind)
    for name in (header, FIRST, LATER, ""):
        recording = read_recording(tmp_path / name)
        np.testing.assert_array_equal(recording.data, DATA)
        assert (recording.spacing, recording.notes) == ((2, 0.5, 0.5), ())
        assert recording.path == tmp_path / name
    assert len({fingerprint(tmp_path / name) for name in (header, FIRST, LATER)}) == 1
    (tmp_path / NAMES[1, 1, 1]).unlink()
    with pytest.raises(InputError, match="lacks some of the planes"):
        read_recording(tmp_path / LATER)


def test_a_file_without_the_header_of_its_set_is_announced_or_refused(tmp_path):
    (tmp_path / write_set(tmp_path, "first")).unlink()
    plane = read_recording(tmp_path / LATER)
    np.testing.assert_array_equal(plane.data[0, 0, 0], DATA[1, 0, 2])
    assert f"{FIRST}, which is missing" in plane.notes[0]
    tifffile.imwrite(tmp_path / LATER, DATA[0, 0, 0], append="force", metadata=None, ome=False)
    with pytest.raises(InputError, match="2 pages may be channels, depths or time points"):
        read_recording(tmp_path / LATER)
    (tmp_path / write_set(tmp_path, "ThorImage")).unlink()
    assert "holds 1 of the 6 planes" in read_recording(tmp_path / LATER).notes[0]


def test_a_copy_that_the_header_does_not_list_stands_alone(tmp_path):
    write_set(tmp_path, "first")
    (tmp_path / "mine.tif").write_bytes((tmp_path / LATER).read_bytes())
    assert read_recording(tmp_path / "mine.tif").data.shape == (1, 1, 1, 16, 20)
    assert "mine.tif" in read_recording(tmp_path).notes[0]


def test_a_size_that_a_later_section_states_is_used(tmp_path):
    for z, plane in enumerate(DATA[0, 0]):
        stated = {"resolution": (2e4, 2e4), "resolutionunit": "CENTIMETER"} if z == 2 else {}
        tifffile.imwrite(tmp_path / f"z{z}.tif", plane, **stated)
    assert read_recording(tmp_path).spacing == (None, 0.5, 0.5)


def test_a_level_of_an_ome_zarr_has_the_axes_and_size_of_its_image(tmp_path):
    group, datasets = zarr.open_group(tmp_path / "a.zarr", mode="w"), []
    for step in (1, 2):
        group.create_array(f"s{step}", data=DATA[:, 0, 0, ::step, ::step])
        scale = {"type": "scale", "scale": [1, step, step]}
        datasets.append({"path": f"s{step}", "coordinateTransformations": [scale]})
    axes = [{"name": "t", "type": "time"}, *({"name": n, "unit": "micrometer"} for n in "yx")]
    group.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    level = read_recording(tmp_path / "a.zarr" / "s2")
    np.testing.assert_array_equal(level.data, DATA[:, :1, :1, ::2, ::2])
    assert level.spacing == (None, 2, 2)


def test_damage_is_read_or_refused(tmp_path, fuzz):
    (folder := tmp_path / "scan").mkdir()
    write_set(folder, "companion")
    fuzz(folder, lambda path: read_recording(path / LATER), rounds=25)
