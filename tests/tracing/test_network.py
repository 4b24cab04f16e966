import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import euler_number
from torch.nn import functional

from napari_neuroreg import InputError, Progress
from napari_neuroreg.tracing.methods.inflation import inflate, read_convnext
from napari_neuroreg.tracing.methods.layers import BatchRenorm, Depthwise
from napari_neuroreg.tracing.methods.network import load_network, segment
from napari_neuroreg.tracing.methods.out_of_focus import clear_specks
from napari_neuroreg.tracing.methods.skeleton import Skeleton, bridge_gaps, join_voxels, prune_spurs
from napari_neuroreg.tracing.methods.thinning import thin
from napari_neuroreg.tracing.methods.voxels import contrast


@pytest.fixture(scope="module")
def convnext(convnext_folder):
    return read_convnext(convnext_folder, Progress())


def stages(model):
    return next(part for name, part in model.named_modules() if name.endswith("stages"))


@torch.no_grad()
def test_a_centre_inflated_block_gives_the_2d_output_on_each_slice(convnext):
    network = inflate(convnext, "centre")
    for flat, deep in zip(stages(convnext), network.stages, strict=True):
        for block, inflated in zip(flat.layers, deep.layers, strict=True):
            slices = torch.randn(5, len(block.gamma), 9, 11)
            expected = block(slices)
            assert (expected - slices).abs().mean() > 0.05
            found = inflated(slices.permute(0, 2, 3, 1)[None])[0].permute(0, 3, 1, 2)
            torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@torch.no_grad()
@pytest.mark.parametrize("inflation", ["centre", "average"])
def test_a_stage_of_either_inflation_gives_the_2d_output_on_a_stack_of_equal_slices(
    convnext, inflation
):
    flat, deep = stages(convnext)[1], inflate(convnext, inflation).stages[1]
    plane = torch.randn(1, 8, 12, 12)
    stack = plane.permute(0, 2, 3, 1)[:, None].repeat(1, 30, 1, 1, 1)
    found = deep(stack)[:, 7].permute(0, 3, 1, 2)
    torch.testing.assert_close(found, flat(plane), atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_the_stem_halves_a_grey_volume_with_the_2d_kernels(convnext):
    flat, deep = stages(convnext)[0].downsample_layers[0], inflate(convnext).stages[0]
    volume = torch.randn(6, 16, 20)
    found = deep.downsample_layers[0](volume[None, ..., None])[0].permute(0, 3, 1, 2)
    grey = volume[1::2, None].repeat(1, 3, 1, 1)
    expected = functional.conv2d(grey, flat.weight, flat.bias, stride=2, padding=1)
    assert found.shape == (3, 8, 8, 10)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_another_kind_of_model_is_refused_as_a_backbone(tmp_path):
    from transformers import Dinov2Config, Dinov2Model

    config = Dinov2Config(hidden_size=8, num_hidden_layers=1, num_attention_heads=1, image_size=28)
    Dinov2Model(config).save_pretrained(tmp_path)
    with pytest.raises(InputError, match=r"it is a dinov2 model.*DINOv3 ConvNeXt"):
        read_convnext(tmp_path, Progress())


def test_the_fast_depthwise_gradients_are_those_of_torch():
    layer, features = Depthwise(3), torch.randn(2, 4, 9, 6, 3, requires_grad=True)
    plain = functional.conv3d(features.movedim(-1, 1), layer.weight, layer.bias, 1, 3, 1, 3)
    slope = torch.randn_like(features)
    inputs = (features, layer.weight, layer.bias)
    expected = torch.autograd.grad(plain.movedim(1, -1), inputs, slope)
    found = torch.autograd.grad(layer(features), inputs, slope)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_batch_renormalization_trains_on_what_inference_will_see():
    torch.manual_seed(0)
    norm = BatchRenorm(2)
    for _ in range(400):
        norm(torch.randn(64, 2) * 3 + 10)
    unusual = torch.randn(64, 2) * 4 + 14
    inferred = norm.eval()(unusual)
    assert inferred.mean() > 1, "plain batch normalization would give 0"
    torch.testing.assert_close(norm.train()(unusual), inferred, atol=1e-3, rtol=1e-3)


def test_the_shipped_network_is_small_and_takes_a_window_of_any_shape():
    from napari_neuroreg.tracing.methods.network import SHIPPED

    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 5e6
    with torch.device("meta"):
        chances = segment(load_network(None, torch.device("cpu")), np.zeros((3, 17, 40)))
    assert chances.shape == (2, 3, 17, 40)
    assert chances.max() < 0.3


@given(st.floats(1e-3, 1e3), st.floats(-100, 100), st.booleans())
def test_contrast_ignores_gain_and_offset(gain, offset, clipped):
    data = np.random.default_rng(0).normal(size=(6, 20, 20))
    data[3, 10] += 30
    data = data.clip(3) if clipped else data
    np.testing.assert_allclose(contrast((data + offset) * gain), contrast(data), atol=1e-2)


@given(st.integers(0, 1000))
def test_thinning_keeps_pieces_and_loops(seed):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(12,) * 3), 1) > 0.1
    thinned = np.zeros_like(mask)
    thinned[*thin(mask).T] = True
    assert thinned.sum() < mask.sum() / 2
    assert not (thinned & ~mask).any()
    assert euler_number(thinned, 3) == euler_number(mask, 3)
    assert ndimage.label(thinned, np.ones((3,) * 3))[1] == ndimage.label(mask, np.ones((3,) * 3))[1]


def skeleton_of(voxels):
    ones = np.ones(len(voxels))
    skeleton = Skeleton(voxels * 1.0, ones, ones, ones == 0, 1.0, [set() for _ in voxels])
    join_voxels(skeleton, voxels)
    return skeleton


def test_specks_are_no_stepping_stones():
    skeleton = skeleton_of(np.array([(0, 0, x) for x in (*range(20), 30, 31, 42, 43, 54, 55)]))
    clear_specks(skeleton)
    bridge_gaps(skeleton)
    assert list(skeleton.lines()) == [list(range(20))]


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("widths", [(1, 2), (2, 2), (2, 4), (3, 3), (4, 4)])
def test_a_straight_bar_gives_one_line_of_its_length(widths, axis):
    voxels = thin(np.moveaxis(np.ones((40, *widths), bool), 0, axis))
    skeleton = skeleton_of(voxels)
    prune_spurs(skeleton)
    (line,) = skeleton.lines()
    along = voxels[line, axis]
    assert np.ptp(along) >= 33
    assert len(along) <= 44
