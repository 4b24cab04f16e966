"""Compare a GPU's answers with the CPU's on simulated data, and print the time that each took.

Every check runs twice on each device. The second run is timed, so that loading is left out.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from napari_neuroreg import Image, InputError, NeuroregError, Progress, register, trace
from napari_neuroreg.geometry.filters import blur, local_contrast
from napari_neuroreg.geometry.interpolation import interpolated
from napari_neuroreg.geometry.transforms import ThinPlateSpline
from napari_neuroreg.geometry.windows import correlation_maps
from napari_neuroreg.inputs.movie import project_movie
from napari_neuroreg.methods.nets.devices import choose_device, devices_used, job_on
from napari_neuroreg.model import Array, Grid
from napari_neuroreg.simulation import simulate_block
from napari_neuroreg.tracing.simulation.neurons import simulate_neurons
from tests.simulated.brains import phantom, warped_copy
from tests.simulated.stacks import simulate_stacks


@dataclass(frozen=True)
class Check:
    name: str
    #: Does the work on the named device. Returns its answer and the devices that it really used.
    run: Callable[[str, Progress], tuple[Array, str]]
    #: The largest difference that is allowed between any value of the two answers.
    tolerance: float
    unit: str = ""


def kernel_checks(kind: str, side: int = 512) -> Iterator[Check]:
    """The kernels that NumPy and torch share, on images of `side` pixels with values near 1."""
    rng = np.random.default_rng(0)
    volume = 10 * blur(rng.normal(size=(32, side, side)), 1.5)
    pixels = rng.uniform(-2, volume.shape, (volume.size // 4, 3)).T
    centres = rng.integers(20, side - 20, (side, 2))
    movie = np.stack([np.roll(volume[0], shift, 1) for shift in rng.integers(-3, 4, 40)])
    landmarks = rng.uniform(0, side, (200, 3))
    spline = ThinPlateSpline.fit(landmarks, landmarks + np.sin(landmarks / 50), stiffness=0.01)

    def check(name: str, work: Callable[[], Array], tolerance: float = 1e-3) -> Check:
        def run(device: str, progress: Progress) -> tuple[Array, str]:
            with job_on(device, progress) as used:
                return work(), used()

        return Check(name, run, tolerance)

    yield check("Gaussian filter", lambda: blur(volume, 2))
    yield check("Local contrast", lambda: local_contrast(volume, 0.7, 2, (3, 6, 6), 0.1))
    yield check("Resampling", lambda: interpolated(volume, pixels, 0))
    yield check("Window FFTs", lambda: correlation_maps(volume[3], volume, centres, centres, 9, 4))
    yield check("Movie FFTs", lambda: project_movie(movie, motion_correction=True))
    # Splines need float64, which Apple's GPU lacks.
    if kind != "mps":
        yield check("Spline", lambda: spline(pixels.T[::16]), 1e-6)


def job_checks(backbone: str | None = None) -> Iterator[Check]:
    """Whole jobs. Rounding can change which matches are kept, so the final maps are compared.

    A map may differ by a small part of a soma, or of a brain's voxel.
    """

    def mapped(sides: Any, points: Array, device: str, progress: Progress, **options: Any):
        result = register(*sides, device=device, progress=progress, **options)
        return (result.world if result.is_brain else result.transform)(points), result.device

    block = simulate_block(
        5, field_um=240, shape=(50, 250, 260), spacing=(2.0, 1.1, 1.1), tilt_deg=12, missing=0.2
    )
    run = partial(mapped, (block.moving, block.fixed), block.moving_cells, backbone=backbone)
    yield Check("A plane in a block", run, 3, "µm")

    origin = (0.0, 0.0, 0.0)
    grids = Grid((28, 70, 80), (3, 2, 2), origin), Grid((56, 84, 90), (2.5, 1.8, 1.8), origin)
    stacks = simulate_stacks(0, moving=grids[0], fixed=grids[1], mirror=True)
    sides, cells = (stacks.moving, stacks.fixed), stacks.moving_cells
    yield Check("Two stacks", partial(mapped, sides, cells, transform="diffeomorphic"), 3, "µm")

    brains = warped_copy(phantom(voxel_mm=5.0), 0)
    sides = brains.moving.volume, brains.fixed.volume
    vertices = brains.moving.cortex.mesh.vertices
    yield Check("Two brains", partial(mapped, sides, vertices, transform="diffeomorphic"), 1, "mm")

    neuron = simulate_neurons(4, shape=(20, 96, 96), snr=(12, 20))
    tolerance_um = round(0.05 * neuron.arbors[0].length_um)
    yield Check("An arbor's length", partial(_traced, neuron.image), tolerance_um, "µm")


def _traced(volume: Image, device: str, progress: Progress) -> tuple[Array, str]:
    with devices_used() as used:
        return np.array(trace(volume, device=device, progress=progress).length_um), used()


def compare(checks: Iterable[Check], device: str) -> bool:
    """Print a row for each check, and return whether `device` passed them all."""
    print(f"{'Check':20}{'CPU, s':>8}{'GPU, s':>8}{'Difference':>12}  {'Allowed':10}Outcome")
    passed = True
    for check in checks:
        on_cpu, on_gpu = Progress(), Progress()
        wanted, _, cpu_s = _timed(check, "cpu", on_cpu)
        try:
            found, used, gpu_s = _timed(check, device, on_gpu)
        except NeuroregError as error:
            print(f"{check.name:20}{cpu_s:8.3f}  FAILED: {error}", flush=True)
            passed = False
            continue
        difference = np.abs(found - wanted).max()
        faults = [warning for warning in on_gpu.warnings if "so the CPU was used" in warning]
        if used == "cpu":
            faults.append("The GPU did none of the work.")
        if not difference <= check.tolerance:
            faults.append("The answers differ.")
        passed &= not faults
        allowed = f"{check.tolerance:g} {check.unit}"
        outcome = f"FAILED: {' '.join(faults)}" if faults else "passed"
        row = f"{check.name:20}{cpu_s:8.3f}{gpu_s:8.3f}{difference:12.2g}  {allowed:10}{outcome}"
        print(row, flush=True)
        for warning in on_cpu.warnings:
            print(f"  Warning on the CPU: {warning}")
    return passed


def _timed(check: Check, device: str, progress: Progress) -> tuple[Array, str, float]:
    check.run(device, progress)
    start = time.perf_counter()
    return *check.run(device, progress), time.perf_counter() - start


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto", help="such as cuda:1; by default the first GPU")
    parser.add_argument("--backbone", help="facebook/dinov2-small or its folder, for the hybrid")
    options = parser.parse_args(arguments)
    try:
        device = choose_device(options.device)
    except InputError as error:
        sys.exit(str(error))
    if device.type == "cpu":
        sys.exit("There is no GPU to compare with the CPU. See docs/devices.md.")
    print(f"torch {torch.__version__} on {device}, against {torch.get_num_threads()} CPU threads")
    checks = [*kernel_checks(device.type), *job_checks(options.backbone)]
    if not compare(checks, str(device)):
        sys.exit("The GPU failed a check. Use --device cpu for your own work.")


if __name__ == "__main__":
    main()
