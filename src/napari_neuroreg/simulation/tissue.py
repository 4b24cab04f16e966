"""Cortex as geometry: somata, neurites and vessels in µm, with z pointing into the brain.

`dense` tissue has packed somata with darker nuclei, in a neuropil of dendrites, fibres and boutons
that dark vessels cross. `sparse` tissue has a few neurons with tapering, beaded, forking arbors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ..model import Array

Kind: TypeAlias = Literal["dense", "sparse"]
#: Takes a density per mm³ and a margin in µm; gives (n, 3) random points in and around the tissue.
Scatter: TypeAlias = Callable[[float, float], Array]

#: Neurites are chains of points this far apart, which any microscope's blur joins up.
STEP_UM = 1.0
#: Steps in the branches of each order of an arbor; each branch ends in a fork.
BRANCH_STEPS = (24, 36, 48, 56)
#: How far away a neuron still sends a good part of its dendrites into view.
ARBOR_REACH_UM = 80.0
#: The owner of the neurites whose soma is not modelled; it indexes one extra, last, cell.
NEUROPIL = -1


@dataclass(frozen=True, eq=False)
class Bodies:
    """Ellipsoids, round in depth and elliptical in the plane."""

    centres: Array  #: (n, 3)
    radii: Array  #: (n,)
    shapes: Array  #: (n, 2, 2): takes an offset in the plane to the offset in a sphere
    extent: float = 1.2  #: in the plane, a body is drawn out to so many radii


@dataclass(frozen=True, eq=False)
class Tissue:
    """What a microscope can see. Row i of `nuclei` and `expression` belongs to soma i."""

    kind: Kind
    somata: Bodies
    nuclei: Bodies
    expression: Array  #: (n,) standard normal: the log of how much indicator a cell makes
    vessels: Bodies
    neurites: Array  #: (m, 3)
    calibres: Array  #: (m,) the fluorescent volume at each point
    owners: Array  #: (m,) the soma of each point, or NEUROPIL
    forks: Array  #: (k,) the rows of `neurites` where a dendrite branches

    def deformed(self, carry: Callable[[Array], Array], linear: Array) -> "Tissue":
        """The tissue moved by `carry`, whose (3, 3) linear part reshapes each small body."""
        scale = abs(np.linalg.det(linear)) ** (1 / 3)
        unturn = np.linalg.inv(linear[1:, 1:] / scale)

        def move(bodies: Bodies) -> Bodies:
            centres, radii = carry(bodies.centres), bodies.radii * scale
            return Bodies(centres, radii, bodies.shapes @ unturn, bodies.extent)

        return replace(
            self,
            somata=move(self.somata),
            nuclei=move(self.nuclei),
            vessels=move(self.vessels),
            neurites=carry(self.neurites),
            calibres=self.calibres * np.float32(scale),
        )


def grow_tissue(
    rng: np.random.Generator, kind: Kind, scatter: Scatter, centres: Array | None = None
) -> Tissue:
    """Packed somata in neuropil ("dense"), or a few neurons with their whole arbors ("sparse").

    The somata lie at those of the (n, 3) `centres` that do not overlap, if any are given.
    """
    radius = rng.uniform(5.2, 6.9)
    if centres is None and kind == "dense":
        centres = scatter(rng.uniform(1.6e5, 4.5e5), 10.0)
    elif centres is None:
        centres = scatter(rng.uniform(700, 2000), ARBOR_REACH_UM)
    overlapping = KDTree(centres).query_pairs(1.6 * radius, output_type="ndarray")
    centres = np.delete(centres, overlapping[:, 1], axis=0)
    count = len(centres)
    radii = radius * np.exp(rng.normal(0, 0.11, count))
    somata = Bodies(centres, radii, _ellipses(rng, count, 0.09))
    nuclei = Bodies(
        centres + rng.normal(0, 0.07, (count, 3)) * radii[:, None],
        radii * rng.uniform(0.62, 0.8, count),
        somata.shapes,
    )
    neurites, calibres, owners, forks = (
        _neuropil(rng, scatter) if kind == "dense" else _arbors(rng, centres)
    )
    return Tissue(
        kind,
        somata,
        nuclei,
        rng.normal(size=count),
        _vessels(rng, scatter),
        neurites.astype(np.float32),
        calibres.astype(np.float32),
        owners.astype(np.int32),
        np.flatnonzero(forks),
    )


def irregular(rng: np.random.Generator, tissue: Tissue) -> Tissue:
    """`tissue` with less even somata, nuclei, vessels and neurites; dense cells get dendrites."""
    centres, radii, count = tissue.somata.centres, tissue.somata.radii, len(tissue.expression)
    shapes = _ellipses(rng, count, rng.uniform(0.06, 0.14))
    nuclei = Bodies(
        centres + rng.normal(0, rng.uniform(0.05, 0.13), (count, 3)) * radii[:, None],
        radii * rng.uniform(0.63, 0.85) * rng.uniform(0.9, 1.08, count),
        shapes + _ellipses(rng, count, 0.05) - np.eye(2),
        1.5,
    )
    vessels = replace(tissue.vessels, radii=tissue.vessels.radii ** rng.uniform(0.9, 1.25))
    tissue = replace(
        tissue, somata=Bodies(centres, radii, shapes, 1.5), nuclei=nuclei, vessels=vessels
    )
    if tissue.kind == "sparse":
        # Thin dendrites and axons show as strings of beads.
        spread = rng.uniform(0, 1.3)
        beads = rng.lognormal(-(spread**2) / 2, spread, len(tissue.calibres))
        return replace(tissue, calibres=(tissue.calibres * beads).astype(np.float32))
    owners = np.repeat(np.arange(count), rng.poisson(rng.uniform(0, 3), count))
    steps, headings = 26, rng.normal(size=(len(owners), 3))
    paths, _ = _wander(rng, centres[owners], headings, steps, np.full(len(owners), STEP_UM), 0.08)
    calibres = rng.lognormal(1, 0.5, (len(owners), 1)) * (1 + 12 * np.exp(-np.arange(steps) / 5))
    uneven = 15 * (tissue.calibres / 15) ** rng.uniform(1, 1.8)
    return replace(
        tissue,
        neurites=np.concatenate([tissue.neurites, paths.reshape(-1, 3)]),
        calibres=np.concatenate([uneven, calibres.ravel()], dtype=np.float32),
        owners=np.concatenate([tissue.owners, owners.repeat(steps)], dtype=np.int32),
    )


def _ellipses(rng: np.random.Generator, count: int, spread: float) -> Array:
    stretch, shear = rng.normal(0, spread, (2, count)).clip(-2 * spread, 2 * spread)
    return np.stack([1 + stretch, shear, shear, 1 - stretch], 1).reshape(count, 2, 2)


def _wander(
    rng: np.random.Generator, starts: Array, headings: Array, steps: int, step: Array, curl: float
) -> tuple[Array, Array]:
    """(n, steps, 3) smooth random paths from `starts`, and their last directions."""
    jitter = rng.standard_normal((len(starts), steps, 3), np.float32) * np.float32(curl)
    directions = _unit(_unit(headings).astype(np.float32)[:, None] + jitter.cumsum(1))
    paths = (directions * step.astype(np.float32).reshape(-1, 1, 1)).cumsum(1)
    return paths + starts.astype(np.float32)[:, None], directions[:, -1]


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None])


def _arbors(rng: np.random.Generator, somata: Array) -> tuple[Array, ...]:
    """Tapering, forking basal dendrites, which spread more along the layer than across it."""
    flat = np.array([rng.uniform(0.2, 0.45), 1, 1])
    owners = np.repeat(np.arange(len(somata)), rng.integers(6, 11, len(somata)))
    starts, headings = somata[owners], rng.normal(size=(len(owners), 3)) * flat
    calibre = np.exp(rng.normal(0.5, 0.45, len(owners)))
    curl = rng.uniform(0.04, 0.09)
    zigzag = rng.uniform(0.05, 0.25)
    parts = []
    for order, steps in enumerate(BRANCH_STEPS):
        step = STEP_UM * rng.uniform(0.45, 1.25, len(owners))
        paths, headings = _wander(rng, starts, headings, steps, step, curl)
        # Dendrites zigzag about their course.
        kinks = rng.standard_normal((len(owners), steps // 4, 3), np.float32) * np.float32(zigzag)
        paths += kinks.repeat(4, 1).cumsum(1)
        # The first branches widen into the soma, which gives it its corners.
        taper = 1 + 3 * np.exp(-np.arange(steps) / 7) if order == 0 else np.linspace(1, 0.8, steps)
        beads = np.exp(0.3 * rng.standard_normal((len(owners), steps // 4))).repeat(4, 1)
        calibres = (calibre * step)[:, None] * taper * beads
        survives = rng.random((len(owners), 2)) < 0.95 - 0.1 * order
        forked = np.zeros(calibres.shape, bool)
        forked[:, -1] = survives.all(1) & (order < len(BRANCH_STEPS) - 1)
        parts.append((paths.reshape(-1, 3), calibres.ravel(), owners.repeat(steps), forked.ravel()))
        forks = survives.nonzero()[0]
        starts, owners = paths[forks, -1], owners[forks]
        headings = headings[forks] + rng.normal(0, 0.5, (len(forks), 3)) * flat
        calibre = calibre[forks] * rng.uniform(0.55, 0.95, len(forks))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _neuropil(rng: np.random.Generator, scatter: Scatter) -> tuple[Array, ...]:
    """Apical dendrites that cross the plane as dots, fibres that run along it, and boutons."""
    points, calibres = [], []
    for density, heading, spread, steps, step, calibre in (
        (rng.uniform(4e4, 1.6e5), (1, 0, 0), 0.15, 16, 2.5 * STEP_UM, 12.0),
        (rng.uniform(5e3, 4e4), (0, 0, 0), 1.0, 24, 1.3 * STEP_UM, 7.0),
        (6e5, (0, 0, 0), 1.0, 1, STEP_UM, 25.0),
    ):
        starts = scatter(density, steps * step)
        headings = rng.normal(heading, spread, (len(starts), 3))
        paths, _ = _wander(rng, starts, headings, steps, np.full(len(starts), step), 0.07)
        points.append(paths.reshape(-1, 3))
        calibres.append(calibre * np.exp(rng.normal(0, 0.6, len(starts))).repeat(steps))
    # Boutons also gather in clumps, which give the neuropil a grain that survives fixation.
    clumps = scatter(rng.uniform(1e5, 3e5), 5.0)
    points.append((clumps[:, None] + rng.normal(0, 2.2, (len(clumps), 10, 3))).reshape(-1, 3))
    calibres.append(np.full(len(points[-1]), 15.0))
    owners = np.full(sum(map(len, points)), NEUROPIL)
    return np.concatenate(points), np.concatenate(calibres), owners, np.zeros(len(owners), bool)


def _vessels(rng: np.random.Generator, scatter: Scatter) -> Bodies:
    """Chains of spheres: winding capillaries, and wide vessels that dive into the cortex."""
    centres, radii = [], []
    for density, heading, spread, curl, smallest, largest in (
        (rng.uniform(1500, 6000), (0, 0, 0), 1.0, 0.22, 1.8, 3.2),
        (rng.uniform(100, 350), (1, 0, 0), 0.15, 0.04, 3.5, 11.0),
    ):
        steps = 20
        starts = scatter(density, steps * (smallest + largest) / 2)
        radius = rng.uniform(smallest, largest, len(starts))
        headings = rng.normal(heading, spread, (len(starts), 3))
        centres.append(_wander(rng, starts, headings, steps, radius, curl)[0].reshape(-1, 3))
        radii.append(radius.repeat(steps))
    radius = np.concatenate(radii)
    return Bodies(np.concatenate(centres), radius, np.broadcast_to(np.eye(2), (len(radius), 2, 2)))
