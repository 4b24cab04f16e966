import numpy as np
import pytest

from napari_neuroreg.io.arrays.lazy import LazyArray, box_shape
from napari_neuroreg.model import Image, Progress, Reading, Recording
from napari_neuroreg.workflows.review.preview import overview, preview, surroundings


class Counted:
    """An endless ramp along the last axis that counts how much of it is read."""

    def __init__(self, shape):
        self.voxels = 0
        self.array = LazyArray(self._read, shape, np.float32)

    def _read(self, box):
        self.voxels += np.prod(box_shape(box))
        ramp = np.arange(box[-1].start, box[-1].stop, box[-1].step, dtype=np.float32)
        return np.broadcast_to(ramp, box_shape(box))


@pytest.mark.parametrize(
    ("shape", "role"),
    [
        ((1, 1, 5000, 30_000, 20_000), "fixed"),
        ((1, 1, 1, 40_000, 30_000), "fixed"),
        ((100_000, 1, 1, 128, 192), "moving"),
    ],
    ids=["whole brain", "huge plane", "long movie"],
)
def test_a_preview_reads_little_and_lies_where_the_input_does(shape, role):
    data = Counted(shape)
    image = preview(Recording(data.array, (2, 0.5, 0.5), "big"), Reading(role), 900, 8, Progress())
    assert data.voxels < 15e6
    assert image.grid.size_um == pytest.approx(np.multiply(shape[3:], 0.5), rel=0.01)
    assert image.data[3, 50] * 0.5 == pytest.approx(image.grid.to_um((3, 50))[1])


def test_a_preview_of_a_box_keeps_the_coordinates_of_the_whole():
    recording = Recording(Counted((1, 1, 1, 900, 900)).array, (None, 2, 2), "plane")
    image = preview(recording, Reading("fixed", region=((100, 200), (300, 500))), 0, 0, Progress())
    assert (image.origin, image.data.shape, image.data[0, 0]) == ((200, 600), (100, 200), 300)


def test_views_of_a_volume_stay_small():
    data = Counted((400, 4000, 3000))
    volume = Image(data.array, (2, 0.5, 0.5), (0, 0, 100))
    assert overview(volume, Progress()).grid.size_um == pytest.approx(volume.grid.size_um, rel=0.02)
    near = surroundings(volume, (0, 700, 900), Progress())
    assert near.grid.contains((0, 700, 900)) and near.spacing == volume.spacing
    assert near.data[0, 0, 0] == volume.grid.to_pixels(near.origin)[2]
    assert data.voxels < 15e6
