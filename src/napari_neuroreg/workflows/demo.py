"""The built-in samples. They are simulated, so that the true answer is known."""

from pathlib import Path

import numpy as np

from ..io.images.ome_tiff import write_recording
from ..io.protection.gate import Gate, is_as_written
from ..model import Image, Progress, Recording
from ..simulation import SimulatedPair, simulate_block, simulate_movie, simulate_pair
from ..simulation.experiments import SimulatedExperiment, simulate_experiment

_FRAMES = 40
_FILES = ("two-photon-movie.ome.tif", "ex-vivo-volume.ome.tif")


def sample_planes() -> tuple[Recording, Recording]:
    """A two-photon image of dense cortex, and a slab through the same place."""
    scene = simulate_pair(3, "dense", rotation_deg=125, mirror=True)
    return _recording(scene.moving, "two-photon image"), _recording(scene.fixed, "ex-vivo slab")


def sample_volume() -> tuple[Recording, Recording]:
    """A two-photon movie, and a block in which its plane lies turned, tilted and curved."""
    scene = sample_scene()
    movie = simulate_movie(scene, _FRAMES)[:, None, None]
    y, x = scene.moving.spacing
    moving = Recording(movie, (None, y, x), "two-photon movie")
    return moving, _recording(scene.fixed, "ex-vivo volume")


def sample_scene() -> SimulatedPair:
    """The truth behind `sample_volume`."""
    return simulate_block(
        1,
        "dense",
        field_um=320,
        shape=(64, 420, 420),
        spacing=(2.0, 0.9, 0.9),
        tilt_deg=11,
        rotation_deg=125,
        mirror=True,
        missing=0.2,
    )


def sample_experiment() -> SimulatedExperiment:
    """The truth behind `sample_series`."""
    return simulate_experiment(
        1, planes=5, plane_step_um=25, field_um=360, sections=6, lost=[4], face_down=[2]
    )


def sample_series() -> tuple[Recording, Recording, list[int]]:
    """Recorded planes, a stack of the sections as they were mounted, and the sections' numbers."""
    scene, stacks = sample_experiment(), []
    for name, images, step_um in (
        ("two-photon planes", scene.planes, scene.plane_step_um),
        ("ex-vivo sections", scene.sections, scene.section_um),
    ):
        layers = list(images.values())
        stack = Image(np.stack([layer.data for layer in layers]), (step_um, *layers[0].spacing))
        stacks.append(_recording(stack, name))
    return stacks[0], stacks[1], list(scene.sections)


def write_sample(folder: Path, progress: Progress) -> tuple[Path, Path]:
    """Write `sample_volume`, and give the paths of the movie and the volume.

    Files that an earlier call wrote are used again, so that a review of them carries over.
    """
    if not all(is_as_written(folder / name) for name in _FILES):
        with Gate().replacing(folder, _FILES, lambda path: True, progress.warn) as new:
            for name, recording in zip(_FILES, sample_volume(), strict=True):
                write_recording(new.staging / name, recording)
    return folder / _FILES[0], folder / _FILES[1]


def _recording(image: Image, name: str) -> Recording:
    z, y, x = (None, *image.spacing)[-3:]
    return Recording(image.data[(None,) * (5 - image.ndim)], (z, y, x), name)
