"""What scripts pass to `Image` and `Settings` is understood, or refused in words."""

import numpy as np
import pytest
import torch

from napari_neuroreg import Image, InputError, Settings
from napari_neuroreg.model.settings import TO_THE_END

PLANE = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize("spacing", [0.8, np.float32(0.8), np.array(0.8), [0.8, 0.8]])
def test_one_pixel_size_stands_for_every_axis(spacing):
    image = Image(PLANE, spacing)
    assert (image.spacing, image.origin) == (pytest.approx((0.8, 0.8)), (0, 0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tensor_is_kept_as_an_array(dtype):
    image = Image(torch.tensor(PLANE, dtype=dtype, requires_grad=True), 1)
    assert isinstance(image.data, np.ndarray)
    np.testing.assert_array_equal(image.data, PLANE)


@pytest.mark.parametrize(
    ("data", "spacing", "message"), [("a.tif", 1, "not a str"), (PLANE, None, "Give it in µm")]
)
def test_an_image_says_what_it_expects(data, spacing, message):
    with pytest.raises(InputError, match=message):
        Image(data, spacing)


def test_slices_are_a_region_and_frames():
    settings = Settings(region=np.s_[:40, 10:], frames=slice(5, 9))
    assert (settings.region, settings.frames) == (((0, 40), (10, TO_THE_END)), (5, 9))


@pytest.mark.parametrize(
    "given",
    [{"region": np.s_[::2, :]}, {"region": 5}, {"frames": "12"}, {"max_tilt_deg": "steep"}],
)
def test_a_setting_of_the_wrong_kind_is_refused(given):
    with pytest.raises(InputError):
        Settings(**given)
