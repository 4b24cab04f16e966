"""Every network gives one answer, whatever the processor has and whatever torch was set to."""

from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from napari_neuroreg import Image, Progress, trace
from napari_neuroreg.brains.methods.networks import BrainNetworks
from napari_neuroreg.methods.cells.detection import detect_cells
from napari_neuroreg.methods.matching.features import Features, extract
from napari_neuroreg.methods.matching.gccm import Gccm, consistency
from napari_neuroreg.methods.matching.lightglue import Glue, GlueShape
from napari_neuroreg.methods.matching.semantic import Backbone
from napari_neuroreg.methods.matching.superpoint import SuperPoint, SuperPointShape
from napari_neuroreg.methods.nets import tensors
from napari_neuroreg.methods.nets.checkpoint import read_checkpoint
from napari_neuroreg.methods.nets.devices import on_device
from napari_neuroreg.methods.nets.precision import full_precision

CPU = torch.device("cpu")


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def on_cpu(work):
    return on_device(work, "cpu", Progress())


def shipped(name, build):
    return read_checkpoint(None).network(name, build, CPU)


def brain_networks():
    torch.manual_seed(0)
    networks = BrainNetworks(4.0, (4, 8))
    # As built, the last layers are zero, which would hide any fault.
    for weight in networks.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    return networks.eval().requires_grad_(False)


def tracer():
    z, y, _ = np.indices((16, 32, 32))
    light = 20 + 200 * np.exp(-((z - 8) ** 2 + (y - 16) ** 2) / 3)
    return trace(Image(light + noise(16, 32, 32).numpy(), (1, 1, 1)), device="cpu").points


def soma_detector():
    y, x = np.indices((64, 64)) % 32 - 15.3
    light = 20 + 100 * (np.hypot(y, x) < 6) + 5 * noise(64, 64).numpy()
    return detect_cells(Image(light, (1, 1)), Progress(), "cpu").centres


def superpoint():
    network = shipped("superpoint", lambda **shape: SuperPoint(SuperPointShape(**shape)))
    return on_cpu(lambda _: extract(noise(48, 48).numpy(), network, None, Progress()).local)


def dino():
    from transformers import Dinov2Config, Dinov2Model

    torch.manual_seed(0)
    model = Dinov2Model(Dinov2Config(hidden_size=32, num_hidden_layers=2, num_attention_heads=2))
    return on_cpu(lambda _: Backbone(model, 14, 32).eval()(noise(1, 42, 42)))


def lightglue():
    glue = shipped("glue", lambda **shape: Glue(GlueShape(**shape)))
    local = torch.nn.functional.normalize(noise(20, glue.shape.local))
    features = Features(20 * noise(20, 2), local, noise(20, glue.shape.semantic))
    return on_cpu(lambda _: glue(features, features))


def gccm():
    moving, errors = noise(2, 20, 2).double().numpy()
    pairs, rng = (100 * moving, 100 * moving + 5 * errors), np.random.default_rng(0)
    return on_cpu(lambda _: consistency(shipped("gccm", Gccm), *pairs, rng, Progress()))


def brain_volume():
    return on_cpu(lambda _: brain_networks().volume(noise(5, 9, 9, 9)))


def brain_sphere():
    return on_cpu(lambda _: brain_networks().sphere(noise(8, 16, 32)))


class SeenTypes(TorchDispatchMode):
    """Collects the floating-point types that torch computes in."""

    def __init__(self):
        super().__init__()
        self.types = set()

    def __torch_dispatch__(self, call, types, args=(), kwargs=None):
        result = call(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_floating_point():
            self.types.add(result.dtype)
        return result


@contextmanager
def processor(bfloat16):
    """A CPU that is said to have bfloat16 or not. torch emulates it where it is missing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensors, "has_bfloat16", lambda device: bfloat16)
        yield


@pytest.mark.parametrize("cause", ["processor", "caller"])
@pytest.mark.parametrize(
    "network",
    [tracer, soma_detector, superpoint, dino, lightglue, gccm, brain_volume, brain_sphere],
)
def test_bfloat16_does_not_move_an_answer(network, cause):
    with processor(bfloat16=False):
        expected = np.asarray(network())
    by_caller = torch.autocast("cpu", torch.bfloat16, enabled=cause == "caller")
    with processor(bfloat16=True), by_caller, SeenTypes() as seen:
        found = network()
    assert torch.float32 in seen.types and torch.bfloat16 not in seen.types
    assert expected.size > 4 and np.ptp(expected) > 0
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("bfloat16", [True, False])
def test_training_uses_bfloat16_where_the_processor_has_it(bfloat16):
    network = brain_networks().volume.train().requires_grad_(True)
    with processor(bfloat16), SeenTypes() as seen:
        on_cpu(lambda _: network(noise(5, 9, 9, 9)).square().sum().backward())
    assert (torch.bfloat16 in seen.types) == bfloat16
    assert all(weight.grad.isfinite().all() for weight in network.parameters())


def test_a_step_in_bfloat16_sees_the_weights_that_the_last_step_left():
    layer = torch.nn.Linear(4, 1, bias=False)

    def two_steps(device):
        for value in (1.0, 2.0):
            torch.nn.init.constant_(layer.weight, value)
            with tensors.reduced_precision(device):
                yield layer(torch.ones(4)).item()

    with processor(bfloat16=True):
        assert on_cpu(lambda device: list(two_steps(device))) == [4.0, 8.0]


@pytest.mark.parametrize(
    ("kind", "switch", "coarse"),
    [
        ("cuda", torch.backends.cudnn.conv, "tf32"),
        ("cuda", torch.backends.cuda.matmul, "tf32"),
        ("cpu", torch.backends.mkldnn.conv, "bf16"),
        ("cpu", torch.backends.mkldnn.matmul, "bf16"),
    ],
)
def test_coarse_products_are_off_until_the_last_work_ends(kind, switch, coarse, request):
    request.addfinalizer(partial(setattr, switch, "fp32_precision", switch.fp32_precision))
    switch.fp32_precision = coarse
    # The work of two threads need not end in the order of nested blocks.
    first = ExitStack()
    first.enter_context(full_precision(torch.device(kind)))
    with pytest.raises(ZeroDivisionError), full_precision(torch.device(kind)):
        first.close()
        assert switch.fp32_precision == "ieee"
        raise ZeroDivisionError
    assert switch.fp32_precision == coarse


def switches():
    backends = torch.backends
    newer = backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul
    older = backends.cudnn.allow_tf32, backends.cuda.matmul.allow_tf32
    return (*older, torch.get_float32_matmul_precision(), *(one.fp32_precision for one in newer))


@pytest.mark.parametrize("kinds", [("cuda", "cpu"), ("cpu", "cuda")])
@pytest.mark.parametrize("products", ["highest", "high", "medium"])
def test_other_code_can_read_the_older_switches_during_work_on_a_card(products, kinds, request):
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    torch.set_float32_matmul_precision(products)
    before = switches()
    with full_precision(torch.device(kinds[0])), full_precision(torch.device(kinds[1])):
        assert switches() == (False, False, "highest", "ieee", "ieee", "ieee", "ieee")
    assert switches() == before and before[0]
