"""Results for a simulated series of sections, made from its truth and so without a search."""

from dataclasses import replace

import numpy as np

from napari_neuroreg import Matches, Progress, Registration, Settings
from napari_neuroreg.geometry.transforms import Affine, Chain
from napari_neuroreg.inputs.series import assembled, open_series
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.methods.search.overlap import with_matched_volume


def placed_side(scene, fixed, cells=None, missed=(), **options):
    """The series in `fixed` with each section at its true place, but for those `missed`."""
    settings = Settings(section_um=scene.section_um, **options)
    series = open_series(fixed, settings.reading("fixed"), scene.section_um, cells)
    sides = [series.side(number, Progress()) for number in series.numbers]
    parts = [
        replace(part, grid=side.grid, found=part.number not in missed)
        for part, side in zip(scene.parts, sides, strict=True)
    ]
    return assembled(series.name, sides, parts)


def placed_result(scene, fixed, cells=None, missed=(), moving=None, **options):
    """The recorded cells as a stack, or else `moving`, registered to the series by true pairs."""
    settings = Settings(section_um=scene.section_um, **options)
    side = placed_side(scene, fixed, cells, missed, **options)
    living = np.c_[scene.moving_planes * scene.plane_step_um, scene.moving_cells]
    listed = dict(zip(("z_um", "y_um", "x_um"), living.T, strict=True))
    source = Source.open(
        listed if moving is None else moving, replace(settings.reading("moving"), stack="depth")
    )
    sides = (
        with_matched_volume(s, s.field.bounds, Progress())
        for s in (source.sides(Progress())[0], side)
    )
    matches = Matches.proposed(living, scene.truth.carry(living))
    return Registration(*sides, matches, settings, "rotation-set")


def in_another_frame(scene):
    """The same experiment with the block turned and shifted, as another run might place it."""
    move = Affine(np.array([[1, 0, 0], [0, 0.6, -0.8], [0, 0.8, 0.6]]), np.array([40.0, 90, -30]))
    across = Affine(move.linear[1:, 1:], move.shift[1:])
    parts = tuple(
        replace(part, depth_um=part.depth_um + move.shift[0], pose=Chain((part.pose, across)))
        for part in scene.parts
    )
    truth = replace(
        scene.truth, linear=move.linear @ scene.truth.linear, shift=move(scene.truth.shift)
    )
    return replace(scene, parts=parts, truth=truth, somata=move(scene.somata))
