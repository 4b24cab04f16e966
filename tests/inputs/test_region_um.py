"""A region in µm picks the same part of a plane, a volume and a list of cells."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import Image, InputError, Progress, Settings, register
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.model.options import settings_from_text

RNG = np.random.default_rng(0)
VOLUME, POINTS = RNG.random((12, 70, 90)), RNG.uniform(0, 100, (900, 3))


def side_of(given, region_um, **settings):
    reading = settings_from_text({"region_um": region_um, **settings}).reading("fixed")
    return Source.open(given, reading).sides(progress := Progress())[0], progress.warnings


@given(st.floats(0.5, 2), st.floats(-50, 50), st.floats(0, 10), st.sampled_from([2, 3]))
def test_an_image_keeps_the_pixels_whose_centres_lie_inside(size, origin, start, ndim):
    image = Image(VOLUME if ndim == 3 else VOLUME[0], (3, size, size)[-ndim:], (origin,) * ndim)
    low = origin + start + 0.0123
    region = [(low, low + 20), (low, low + 40 * size), (low, low + 50 * size)][-ndim:]
    bounds = side_of(image, region)[0].searched.grid.bounds
    inward = (bounds - np.transpose(region)) * [[1], [-1]] / image.spacing
    assert (inward > -1e-6).all() and (inward < 1 + 1e-6).all()


def test_cells_are_picked_by_their_um():
    side, _ = side_of(POINTS, "20:90,10.5:,:40", fixed_spacing="2,0.5,0.5")
    um = POINTS * (2, 0.5, 0.5)
    inside = ((um >= (20, 10.5, 0)) & (um < (90, np.inf, 40))).all(axis=1)
    np.testing.assert_allclose(side.cells.centres, um[inside])
    side, (warning,) = side_of(POINTS[:, 1:], np.s_[:50, :50])
    assert len(side.cells) == (POINTS[:, 1:] < 50).all(axis=1).sum() and "taken as µm" in warning


def test_an_images_result_has_its_region_in_pixels(plane_scene):
    size = plane_scene.fixed.spacing[0]
    start = plane_scene.moving_cells[:9], plane_scene.truth(plane_scene.moving_cells[:9])
    result = register(
        plane_scene.moving,
        plane_scene.fixed,
        method="correlation",
        region_um=np.s_[9.5 * size :, 19.5 * size :],
        start=(start[0] / plane_scene.moving.spacing, start[1] / size),
    )
    assert [span[0] for span in result.settings.region] == [10, 20]
    np.testing.assert_allclose(result.fixed.image.origin, (10 * size, 20 * size))
    assert np.median(np.abs(result.transform(start[0]) - start[1])) < 2


@pytest.mark.parametrize(
    ("given", "region", "spacing", "cause"),
    [
        (VOLUME[0], "0:9,0:9", None, "needs the pixel size"),
        (VOLUME[0], "0:9,0:9,0:9", "1", "needs only y and x"),
        (VOLUME[0], "0:90,200:300", "2", "spans 0:140,0:180 µm along y,x"),
        (POINTS[:, 1:], "500:600,0:90", "1", "span 0:100,0:100 µm along y,x"),
        *(
            (POINTS, text, "1", "region.um")
            for text in ("9:0,0:9", "0:9", "a:b,0:9", "1,2", "nan:,:")
        ),
    ],
)
def test_a_region_that_cannot_be_used_is_explained(given, region, spacing, cause):
    with pytest.raises(InputError, match=cause):
        side_of(given, region, fixed_spacing=spacing)


def test_only_one_region_is_taken():
    with pytest.raises(InputError, match="only one"):
        Settings(region=np.s_[:9, :9], region_um=np.s_[:9, :9])
