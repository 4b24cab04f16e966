"""A folded phantom of a brain, and copies of any brain under a known smooth warp.

`phantom` gives a parcelled lump with its surface and sphere. `warped_copy` bends, turns, shades and
adds noise to any brain, turns its sphere, shuffles its vertices, and keeps the true map.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from napari_neuroreg.brains.brain import Brain, Cortex, Mesh, Space, VertexValues, Volume
from napari_neuroreg.brains.formats.surfaces import label_table, write_mesh
from napari_neuroreg.brains.formats.volumes import write_volume
from napari_neuroreg.brains.meshes import solid_angles, unit
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.model import Array

_RADII_MM = np.array([44.0, 56.0, 48.0])
_FOLD_DEPTH, _CORTEX_MM, _PARCELS = 0.07, 7.0, 12
#: A bend is made in so many equal steps, each of which is short enough to be undone.
_BEND_STEPS = 4


@dataclass(frozen=True, eq=False)
class Waves:
    """A smooth random vector field: a sum of plane waves."""

    vectors: Array  #: (3, waves) in radians per unit of length
    phases: Array
    amplitudes: Array  #: (waves, 3)

    @classmethod
    def random(
        cls, rng: np.random.Generator, size: float, lengths: tuple[float, float], count: int = 32
    ) -> "Waves":
        """With vectors of root mean square `size`. Each wavelength adds the same strain."""
        wavelengths = np.geomspace(*lengths, count)
        vectors = unit(rng.normal(size=(count, 3))).T * 2 * np.pi / wavelengths
        amplitudes = unit(rng.normal(size=(count, 3))) * wavelengths[:, None]
        amplitudes *= size * np.sqrt(2) / np.linalg.norm(amplitudes)
        return cls(vectors, rng.uniform(0, 2 * np.pi, count), amplitudes)

    def __call__(self, points: Array) -> Array:
        angles = points.astype(np.float32) @ self.vectors.astype(np.float32)
        return np.asarray(np.sin(angles + self.phases.astype(np.float32)) @ self.amplitudes)


@dataclass(frozen=True, eq=False)
class BrainPair:
    """`truth` takes moving mm to fixed mm: a bend, and then an affine map."""

    moving: Brain
    fixed: Brain
    bend: Waves
    affine: Affine

    def truth(self, points: Array) -> Array:
        for _ in range(_BEND_STEPS):
            points = points + self.bend(points) / _BEND_STEPS
        return self.affine(points)

    def back(self, points: Array) -> Array:
        """Undo `truth`."""
        points = self.affine.inverse(points)
        for _ in range(_BEND_STEPS):
            target = points
            for _ in range(12):
                points = target - self.bend(points) / _BEND_STEPS
        return points

    def write(self, folder: Path) -> dict[str, Path]:
        """Save the volumes, surfaces and spheres, and give their paths as `register` names them."""
        paths = {}
        for role, brain in (("moving", self.moving), ("fixed", self.fixed)):
            assert brain.cortex is not None
            mesh = brain.cortex.mesh
            paths[role] = folder / f"{role}.nii.gz"
            write_volume(paths[role], brain.volume)
            ball = replace(mesh, vertices=100 * brain.cortex.sphere)
            for part, held in (("surface", mesh), ("sphere", ball)):
                paths[f"{role}_{part}"] = folder / f"{role}-{part}.gii"
                write_mesh(paths[f"{role}_{part}"], held)
        return paths


def phantom(seed: int = 0, voxel_mm: float = 4.0, vertices: int = 2000) -> Brain:
    """A lump of bright matter with darker nuclei, under a folded cortex that is parcelled."""
    rng = np.random.default_rng(seed)
    folds, nuclei = Waves.random(rng, 1.7, (0.55, 1.2)), Waves.random(rng, 1.7, (20.0, 45.0))

    def radius_mm(directions: Array) -> Array:
        smooth = 1 / np.linalg.norm(directions / _RADII_MM, axis=-1)
        return np.asarray(smooth * (1 + _FOLD_DEPTH * folds(directions)[..., 0].clip(-2.5, 2.5)))

    shape = np.ceil(2.8 * _RADII_MM / voxel_mm).astype(int)
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = -(shape - 1) * voxel_mm / 2
    space = Space(tuple(shape.tolist()), affine)
    points = _voxel_centres(space)
    height_mm = np.linalg.norm(points, axis=-1) - radius_mm(unit(points + 1e-6))
    white, grey = (scipy.special.expit((top - height_mm) / 1.2) for top in (0.0, _CORTEX_MM))
    deep = scipy.special.expit(-height_mm / 3 - 2) * scipy.special.expit(3 * nuclei(points)[..., 0])
    data = np.asarray(110 * grey + 90 * white - 80 * deep, np.float32)
    sphere, faces = _even_sphere(vertices)
    parcels = (sphere @ unit(rng.normal(size=(_PARCELS, 3))).T).argmax(axis=1) + 1
    mesh = Mesh(sphere * radius_mm(sphere)[:, None], faces, "the phantom's surface")
    labels = VertexValues(parcels, "the phantom's parcels", label_table(parcels))
    return Brain(Volume(data, space, "the phantom"), Cortex(mesh, sphere, labels=labels))


def phantom_pair(seed: int = 0) -> BrainPair:
    return warped_copy(phantom(), seed)


def warped_copy(
    brain: Brain,
    seed: int,
    space: Space | None = None,
    bend_mm: float = 4.0,
    wavelengths_mm: tuple[float, float] = (50.0, 160.0),
    turn_deg: float = 10.0,
    sphere_bend_deg: float = 0.0,
    noise: float = 0.02,
) -> BrainPair:
    """`brain` as the fixed side, and as the moving one a warp of it on the voxels of `space`.

    The copy is bent by `bend_mm` (root mean square), turned, stretched by up to 5%, shifted,
    shaded, and given `noise` as a share of its brightness. Its sphere is turned at random and bent
    by `sphere_bend_deg`, and its vertices are shuffled.
    """
    assert brain.cortex is not None
    rng, space, cortex = np.random.default_rng([seed, 1]), space or brain.volume.space, brain.cortex
    turn = Rotation.from_rotvec(np.radians(turn_deg) * unit(rng.normal(size=3))).as_matrix()
    linear, centre = turn * rng.uniform(0.95, 1.05, 3), space.corners.mean(axis=0)
    affine = Affine(linear, centre + rng.uniform(-3, 3, 3) - linear @ centre)
    pair = BrainPair(brain, brain, Waves.random(rng, bend_mm, wavelengths_mm), affine)

    points = _voxel_centres(space)
    landed = pair.truth(points)

    def seen(volume: Volume, order: int) -> Array:
        at = np.moveaxis(volume.space.to_indices(landed), -1, 0)
        return np.asarray(scipy.ndimage.map_coordinates(volume.data, at, order=order))

    # Linear blends suffice for a source that is finer than the copy.
    data = seen(brain.volume, 1 if brain.volume.space.voxel_mm[0] < space.voxel_mm[0] else 3)
    data = data * np.exp(Waves.random(rng, 0.1, (200.0, 400.0))(points)[..., 0])
    data = np.abs(data + noise * np.percentile(data, 99) * rng.normal(size=data.shape))
    labels = brain.labels and Volume(seen(brain.labels, 0), space, "the warped labels")

    bend = Waves.random(rng, np.radians(sphere_bend_deg) * np.sqrt(1.5) / _BEND_STEPS, (1.5, 4.0))
    sphere, order = cortex.sphere, rng.permutation(len(cortex.sphere))
    for _ in range(_BEND_STEPS):
        sphere = unit(sphere + bend(sphere))
    faces = np.argsort(order)[cortex.mesh.faces][rng.permutation(len(cortex.mesh.faces))]
    copy = Cortex(
        Mesh(pair.back(cortex.mesh.vertices[order]), faces, "the warped surface"),
        Rotation.random(rng=rng).apply(sphere[order]),
        labels=cortex.labels and replace(cortex.labels, values=cortex.labels.values[order]),
    )
    volume = Volume(data.astype(np.float32), space, "the warped copy")
    return replace(pair, moving=Brain(volume, copy, labels))


def _voxel_centres(space: Space) -> Array:
    return space.to_world(np.moveaxis(np.indices(space.shape), 0, -1))


def _even_sphere(count: int) -> tuple[Array, Array]:
    """A Fibonacci lattice, and its triangles wound outwards."""
    height, angle = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - height**2)
    sphere = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    faces = scipy.spatial.ConvexHull(sphere).simplices.astype(np.int64)
    return sphere, np.where(solid_angles(sphere, faces)[:, None] < 0, faces[:, ::-1], faces)
