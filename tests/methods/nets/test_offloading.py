"""The hot loops in torch, as a GPU runs them. The CPU stands in for that GPU.

Torch's default device is `meta`, so a tensor that is made without a device raises.
"""

from contextlib import contextmanager

import numpy as np
import pytest
import torch

from napari_neuroreg import Progress, register
from napari_neuroreg.geometry import offload
from napari_neuroreg.geometry.filters import blur, local_contrast
from napari_neuroreg.geometry.transforms import ThinPlateSpline, resample
from napari_neuroreg.geometry.windows import correlation_maps
from napari_neuroreg.inputs.movie import project_movie
from napari_neuroreg.methods.nets import devices
from napari_neuroreg.model import Image

RNG = np.random.default_rng(0)
VOLUME = blur(RNG.normal(size=(20, 90, 110)), 1.5)
GAPPED = np.where(VOLUME > 0.15, np.nan, VOLUME)
POINTS = RNG.uniform(0, 90, (60, 3))
SPLINES = {
    n: ThinPlateSpline.fit(POINTS[:, :n], POINTS[:, :n] + np.sin(POINTS[:, :n] / 9), stiffness=0.01)
    for n in (2, 3)
}
CENTRES = RNG.integers(10, 80, (30, 2))
COUNTS = Image((1000 + 3000 * VOLUME).clip(0).astype(np.uint16), (1.0, 1.0, 1.0))
MOVIE = np.stack([np.roll(VOLUME[0], shift, 1) for shift in (0, 2, -1, 3, 0)])
#: Each job, and how closely the two must agree.
JOBS = {
    "volume contrast": (lambda: local_contrast(GAPPED, 0.7, 2, (3, 6, 6), 0.1), 1e-4),
    "window FFTs": (lambda: correlation_maps(VOLUME[3], VOLUME, CENTRES, CENTRES, 9, 4), 1e-4),
    "movie FFTs": (lambda: project_movie(MOVIE, motion_correction=True), 1e-4),
    "spline": (lambda: SPLINES[2].inverse(POINTS[:, :2]), 1e-6),
    "spline's slopes": (lambda: SPLINES[3].jacobian(POINTS + 1), 1e-9),
    "resampling": (lambda: resample(COUNTS, SPLINES[3], COUNTS.grid), 0.05),
}


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(offload, "_LEAST_VALUES", 1)


@contextmanager
def in_torch():
    kernels = set()

    def run(kernel, arguments, exact):
        kernels.add(kernel.__name__)
        with torch.device("meta"):
            return devices.in_torch(kernel, arguments, exact, torch.device("cpu"))

    with offload.offloading(run):
        yield kernels


@pytest.fixture
def gpu(monkeypatch):
    """Torch lists both kinds of GPU, and they pass their probe."""
    monkeypatch.delenv("NEUROREG_CPU_ONLY")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(devices, "fault_of", lambda device: None)
    monkeypatch.setattr(devices, "_recover", lambda: None)


@pytest.mark.parametrize("name", JOBS)
def test_torch_gives_the_answer_of_numpy(name):
    job, tolerance = JOBS[name]
    with in_torch() as kernels:
        found = job()
    assert kernels
    np.testing.assert_allclose(found, job(), atol=tolerance, rtol=0)


def test_a_job_sends_every_hot_loop_to_its_gpu(block_scene, block_result, gpu, monkeypatch):
    kernels, real, run = set(), devices.in_torch, devices._run

    def sent(kernel, arguments, exact, device):
        kernels.add(kernel.__name__)
        return real(kernel, arguments, exact, torch.device("cpu"))

    def on_stand_in(work, device):
        """Only kernels are told that they are on a GPU; the networks cannot be."""
        is_kernel = "job_on" in getattr(work, "__qualname__", "")
        return run(work, device if is_kernel else torch.device("cpu"))

    monkeypatch.setattr(devices, "in_torch", sent)
    monkeypatch.setattr(devices, "_run", on_stand_in)
    result = register(block_scene.moving, block_scene.fixed, method="correlation", device="cuda")
    assert kernels >= {
        "_local_contrast",
        "_sliding_products",
        "_agreement",
        "_radial_sums",
        "_linear",
    }
    assert result.device == "cuda, cpu"
    assert not any("failed" in warning for warning in result.warnings)
    cells = block_scene.moving_cells
    apart_um = np.linalg.norm(result.transform(cells) - block_result.transform(cells), axis=1)
    assert np.median(apart_um) < 0.5


def test_a_loop_that_a_gpu_cannot_run_stays_on_the_cpu_from_then_on(gpu, monkeypatch):
    tries, progress, wanted = [], Progress(), blur(VOLUME, 2)

    def refuse(*arguments):
        tries.append(arguments)
        raise NotImplementedError("The operator is not implemented for MPS")

    monkeypatch.setattr(devices, "in_torch", refuse)
    with devices.job_on("mps", progress) as used:
        assert all(np.array_equal(blur(VOLUME, 2), wanted) for _ in range(3))
        # Apple's GPU has no float64, and is not asked.
        SPLINES[3](POINTS)
    assert (len(tries), used()) == (1, "cpu")
    assert progress.warnings == [
        "The mps device failed (The operator is not implemented for MPS), so the CPU was used."
    ]
