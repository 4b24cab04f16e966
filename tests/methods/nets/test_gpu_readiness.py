"""The checks of `make test-gpu` and the operators that they use. The CPU stands in for a Mac."""

from functools import cache
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from napari_neuroreg import NoMatchError, Progress
from napari_neuroreg.geometry import offload
from napari_neuroreg.methods.matching.semantic import Backbone
from napari_neuroreg.methods.nets import devices, probe
from napari_neuroreg.methods.nets.dinov2 import Dinov2
from scripts import check_gpu

CPU = torch.device("cpu")
IN_TORCH, RUN = devices.in_torch, devices._run
#: Torch picks these for tensors on the CPU, and others on a Mac.
CPU_VARIANTS = {
    "_scaled_dot_product_flash_attention_for_cpu",
    "_scaled_dot_product_flash_attention_for_cpu_backward",
}
needs_mac_torch = pytest.mark.skipif(torch.__version__ < "2.13", reason="a Mac gets 2.13 or later")


@cache
def declarations():
    """The list of operators and their kernels from which torch is built, and which it ships."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    return {entry["func"].partition("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}


def runs_on_mps(name):
    """Whether an operator has a kernel for MPS, or one that is made of other operators."""
    entry = declarations()[name]
    backends = ", ".join(entry.get("dispatch", {})).split(", ")
    if any(backend == "MPS" or backend.startswith("Composite") for backend in backends):
        return True
    if "structured_delegate" in entry:
        return runs_on_mps(entry["structured_delegate"])
    return "dispatch" not in entry and "ufunc_inner_loop" not in entry


@cache
def is_composite(call):
    return call.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)


class Operators(TorchDispatchMode):
    """Collects the operators that torch runs, and which of them give float64."""

    def __init__(self):
        super().__init__()
        self.names, self.in_float64 = set(), set()

    def __torch_dispatch__(self, call, types, args=(), kwargs=None):
        if is_composite(call):
            with self:
                return call.decompose(*args, **(kwargs or {}))
        result = call(*args, **(kwargs or {}))
        name = call.name().removeprefix("aten::")
        # `lift_fresh` only wraps a NumPy array, before it is converted and sent to a device.
        if call.namespace == "aten" and name != "lift_fresh":
            self.names.add(name)
            if getattr(result, "dtype", None) in (torch.float64, torch.complex128):
                self.in_float64.add(name)
        return result

    def refused_by_mps(self):
        missing = {name for name in self.names - CPU_VARIANTS if not runs_on_mps(name)}
        return missing | {f"{name} in float64" for name in self.in_float64}


@pytest.fixture
def mac(monkeypatch):
    """Work for MPS runs in torch on the CPU. Gives the operators that it used."""
    operators = Operators()

    def run(work, device):
        if device == CPU:
            return RUN(work, device)
        # A kernel has to see a GPU, or it would run in NumPy.
        stand_in = device if "job_on" in getattr(work, "__qualname__", "") else CPU
        with operators:
            return RUN(lambda _: work(stand_in), device)

    monkeypatch.delenv("NEUROREG_CPU_ONLY")
    monkeypatch.setattr(devices, "_usable", lambda: ["mps", "cpu"])
    monkeypatch.setattr(devices, "fault_of", lambda device: None)
    monkeypatch.setattr(devices, "_recover", lambda: None)
    monkeypatch.setattr(devices, "_run", run)
    monkeypatch.setattr(devices, "in_torch", lambda *given: IN_TORCH(*given[:3], CPU))
    return operators


@pytest.fixture
def kernel_checks(monkeypatch):
    """The checks of the kernels, on arrays that would otherwise be too small for a GPU."""
    monkeypatch.setattr(offload, "_LEAST_VALUES", 1)
    return list(check_gpu.kernel_checks("mps", 64))


@needs_mac_torch
def test_operators_that_a_mac_lacks_are_noticed():
    values = torch.arange(4.0)
    with torch.inference_mode(), Operators() as operators:
        values[values.long()].exp().double()
    # Each release of torch closes gaps, but this operator is for Intel's processors alone.
    operators.names.add("mkldnn_linear")
    assert operators.refused_by_mps() == {"mkldnn_linear", "_to_copy in float64"}


@needs_mac_torch
def test_a_mac_has_every_operator_of_the_jobs(mac):
    for check in check_gpu.job_checks(backbone="none"):
        progress = Progress()
        assert check.run("mps", progress)[1].startswith("mps"), check.name
        assert not any("failed" in warning for warning in progress.warnings), check.name
    assert mac.names >= {"convolution", "_fft_r2c", "grid_sampler_3d_backward"}
    assert mac.refused_by_mps() == set()


@needs_mac_torch
def test_a_mac_has_every_operator_of_the_backbone_and_the_probe():
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "mlp_ratio": 2}
    sizes |= {"patch_size": 14, "image_size": 28, "num_channels": 3, "layer_norm_eps": 1e-6}
    backbone = Backbone(Dinov2(SimpleNamespace(**sizes)), 14, 8)
    with Operators() as operators:
        backbone(torch.ones(1, 42, 42))
        probe._exercise(CPU)
    assert "upsample_bicubic2d" in operators.names
    assert operators.refused_by_mps() == set()


@needs_mac_torch
def test_the_kernels_pass_on_a_mac(mac, kernel_checks, capsys):
    assert check_gpu.compare(kernel_checks, "mps")
    assert capsys.readouterr().out.count("passed") == len(kernel_checks) > 0
    assert "index.Tensor" in mac.names and mac.refused_by_mps() == set()


def unsupported(*given):
    raise NotImplementedError("No kernel")


def no_match(*given):
    raise NoMatchError("No match.", 0)


@pytest.mark.parametrize(
    ("kernels", "outcome"),
    [
        (lambda *given: IN_TORCH(*given[:3], CPU) * 1.01, "FAILED: The answers differ."),
        (lambda *given: IN_TORCH(*given[:3], CPU) * np.nan, "FAILED: The answers differ."),
        (unsupported, "so the CPU was used. The GPU did none of the work."),
        (no_match, "FAILED: No match."),
    ],
)
def test_a_faulty_gpu_fails(mac, kernel_checks, monkeypatch, capsys, kernels, outcome):
    monkeypatch.setattr(devices, "in_torch", kernels)
    assert not check_gpu.compare(kernel_checks[:1], "mps")
    assert capsys.readouterr().out.rstrip().endswith(outcome)


def test_without_a_gpu_the_comparison_fails():
    with pytest.raises(SystemExit, match="There is no GPU"):
        check_gpu.main([])
