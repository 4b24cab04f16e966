"""No GPU is needed: torch is told that it has one, and the failures are injected."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

from napari_neuroreg import Cancelled, InputError, NoMatchError, Progress, register
from napari_neuroreg.geometry.offload import has_gpu
from napari_neuroreg.methods.nets import probe
from napari_neuroreg.methods.nets.devices import (
    choose_device,
    cuda_count,
    devices_used,
    gpu_hint,
    job_on,
    on_device,
)

CPU = torch.device("cpu")
EXERCISE = probe._exercise
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU would not fail")


@pytest.fixture
def listed(monkeypatch):
    """Torch lists a card that it cannot use."""
    monkeypatch.delenv("NEUROREG_CPU_ONLY")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    probe.fault_of.cache_clear()
    yield
    probe.fault_of.cache_clear()


@pytest.fixture
def probes(listed, monkeypatch):
    """The GPUs pass their probe. Gives the devices that were probed."""
    devices = []
    monkeypatch.setattr(probe, "_exercise", lambda device: devices.append(device) or EXERCISE(CPU))
    return devices


def failing(error):
    def work(device):
        if device.type != "cpu":
            raise error
        return device

    return work


def test_a_card_that_fails_the_probe_is_never_given_work(listed):
    progress, given = Progress(), []
    on_device(given.append, "auto", progress)
    assert given == [CPU]
    assert progress.warnings[0].startswith("The cuda device failed")


def test_a_registration_on_such_a_card_is_the_one_from_the_cpu(plane_scene, plane_result, listed):
    result = register(plane_scene.moving, plane_scene.fixed, method="correlation", device="cuda")
    assert result.matches.fixed == pytest.approx(plane_result.matches.fixed)
    assert sum("so the CPU was used" in warning for warning in result.warnings) == 1


def test_a_refit_that_leaves_a_failing_gpu_says_so(plane_result, listed):
    result = replace(
        plane_result, settings=replace(plane_result.settings, transform="diffeomorphic")
    )
    assert sum("so the CPU was used" in warning for warning in result.warnings) == 1


def test_a_variable_hides_every_gpu(listed, monkeypatch):
    monkeypatch.setenv("NEUROREG_CPU_ONLY", "1")
    progress = Progress()
    with job_on("auto", progress):
        assert not has_gpu()
        assert on_device(str, "auto", progress) == "cpu"
    assert (progress.warnings, cuda_count()) == ([], 0)
    with pytest.raises(InputError, match="NEUROREG_CPU_ONLY hides"):
        choose_device("mps")


def test_a_card_with_wrong_answers_is_not_used(listed, monkeypatch):
    def exercise(device):
        return [value * (device == CPU) for value in EXERCISE(CPU)]

    monkeypatch.setattr(probe, "_exercise", exercise)
    progress = Progress()
    assert on_device(str, "cuda", progress) == "cpu"
    assert "answers differ" in progress.warnings[0]


def test_the_probe_keeps_its_tensors_on_its_device():
    with torch.device("meta"), torch.inference_mode():
        assert all(value.isfinite().all() for value in EXERCISE(CPU))


def test_a_sound_card_is_probed_once_and_named(probes):
    progress = Progress()
    with devices_used() as used:
        assert [on_device(str, "auto", progress) for _ in range(2)] == ["cuda", "cuda"]
    assert (used(), progress.warnings) == ("cuda", [])
    assert probes.count(torch.device("cuda")) == 1


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("cuda", torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")),
        ("cuda", RuntimeError("CUDA error: no kernel image is available\nFor debugging, pass")),
        ("cuda", RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")),
        ("mps", RuntimeError("Invalid buffer size: 12 GB")),
        ("mps", NotImplementedError("The operator 'aten::mode' is not implemented for MPS")),
        ("mps", TypeError("Cannot convert a MPS Tensor to float64 dtype")),
    ],
)
def test_any_failure_of_a_gpu_falls_back_and_is_said_in_one_line(probes, name, error):
    progress = Progress()
    with devices_used() as used:
        assert on_device(failing(error), name, progress) == CPU
        assert used() == "cpu"
        on_device(str, name, progress)
    assert used() == f"{name}, cpu"
    (warning,) = progress.warnings
    assert str(error)[:18] in warning
    assert "\n" not in warning
    assert probes.count(torch.device(name)) == 2


@pytest.mark.parametrize("error", [Cancelled("Stop."), InputError("Bad."), NoMatchError("No.", 0)])
def test_our_own_errors_are_not_tried_again(probes, error):
    with pytest.raises(type(error)):
        on_device(failing(error), "cuda", Progress())


def test_a_fault_in_the_work_itself_is_raised(probes):
    with pytest.raises(ZeroDivisionError):
        on_device(lambda device: 1 / 0, "cuda", Progress())


def test_threads_take_turns_on_mps(probes):
    inside = []

    def work(device):
        inside.append(device)
        time.sleep(0.05)
        together = on_device(lambda _: len(inside), "mps", Progress())
        inside.pop()
        return together

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(on_device, [work] * 3, ["mps"] * 3, [Progress()] * 3)) == [1, 1, 1]


def test_waiting_for_mps_can_be_cancelled(probes):
    started, done, progress = threading.Event(), threading.Event(), Progress()
    progress.cancel()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(on_device, lambda _: started.set() or done.wait(20), "mps", Progress())
        started.wait(20)
        with pytest.raises(Cancelled):
            on_device(str, "mps", progress)
        done.set()


@pytest.mark.parametrize(("driver", "built"), [(True, False), (True, True), (False, False)])
def test_an_nvidia_user_with_the_cpu_build_is_told_how_to_get_the_other(monkeypatch, driver, built):
    monkeypatch.setattr(shutil, "which", lambda program: program if driver else None)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
    with pytest.raises(InputError, match="There is no device 'cuda' here") as caught:
        choose_device("cuda")
    assert ("pytorch.org" in str(caught.value)) == bool(gpu_hint()) == (driver and not built)
