"""Registrations of small simulated scenes, made from the truth and so without any matching."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from napari_neuroreg import Matches, Registration
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Cells, Side
from napari_neuroreg.simulation import simulate_pair


@cache
def small_pair(seed=2):
    return simulate_pair(
        seed, size_um=240, rotation_deg=70, mirror=True, moving_spacing=1.2, fixed_spacing=0.8
    )


def truthful(scene=None, count=80, noise_um=0.3):
    """`count` proposed matches on a jittered grid, each right to within the noise."""
    scene, rng = scene or small_pair(), np.random.default_rng(0)
    side = int(np.ceil(np.sqrt(count)))
    cells = np.indices((side, side)).reshape(2, -1).T[:count] + rng.uniform(0.35, 0.65, (count, 2))
    moving = (0.08 + 0.84 * cells / side) * scene.moving.grid.size_um
    fixed = scene.truth(moving) + rng.normal(0, noise_um, moving.shape)
    sides = [Side(image.name, image.grid, image) for image in (scene.moving, scene.fixed)]
    matches = Matches.proposed(moving, fixed, rng.uniform(0.3, 1, count))
    return Registration(*sides, matches, method="correlation")


@cache
def unconfirmed():
    """A right warp that nothing confirms: the images are unlike, and only a few cells are shared.

    Those are the first cells of both sides.
    """
    scene, result, rng = small_pair(), truthful(), np.random.default_rng(3)
    own, others = rng.uniform(15, 225, (2, 30, 2))
    own[:5] = others[:5] = [(40, 40), (80, 90), (120, 30), (160, 80), (200, 45)]
    noise = replace(scene.fixed, data=rng.random(scene.fixed.data.shape, np.float32))
    moving = replace(result.moving, cells=replace(Cells.at(own, 4), detected=True))
    cells = replace(Cells.at(scene.truth(others), 4), detected=True)
    return replace(result, moving=moving, fixed=replace(result.fixed, image=noise, cells=cells))


def with_wrong(registration, rows, miss_um=12.0):
    """The same, with these matches pointing to a neighbouring cell."""
    matches = registration.matches[np.arange(len(registration.matches))]
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, len(rows))
    matches.fixed[rows] += miss_um * np.column_stack([np.sin(angles), np.cos(angles)])
    return registration.with_matches(matches)


def spread_pairs(scene):
    """Both ends of six pairs that a person might choose: the brighter cells, far apart."""
    own, other = scene.moving_cells[scene.pairs[:, 0]], scene.fixed_cells[scene.pairs[:, 1]]
    brightness = sample(scene.moving, own) * sample(scene.fixed, other)
    bright = brightness > np.nanmedian(brightness)
    own, other = own[bright], other[bright]
    shares = [(0.2, 0.2), (0.2, 0.8), (0.8, 0.5), (0.8, 0.15), (0.8, 0.85), (0.45, 0.5)]
    apart = np.linalg.norm(own[:, None] - shares * scene.moving.grid.size_um, axis=2)
    rows = linear_sum_assignment(apart.T)[1]
    return own[rows], other[rows]


def error_um(registration, scene):
    """The median miss of the warp at the scene's cells."""
    miss = registration.transform(scene.moving_cells) - scene.truth(scene.moving_cells)
    return np.median(np.linalg.norm(miss, axis=1))
