"""The MNI152 template and fsaverage5's left cortex at 2 mm, under known warps."""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy

from napari_neuroreg import Progress, Settings
from napari_neuroreg.brains.brain import Brain, Space, Volume
from napari_neuroreg.brains.formats.surfaces import read_mesh
from napari_neuroreg.brains.inputs import open_brain
from napari_neuroreg.brains.register import register_brains
from napari_neuroreg.brains.tissue import nearest_values
from tests.simulated.brains import BrainPair, warped_copy

from .common import DATA

FOLDER = DATA / "brain-surface"
#: The arguments of `warped_copy` for each kind of warp.
WARPS = {
    "smooth": {},
    "rough": {"bend_mm": 4.0, "wavelengths_mm": (20.0, 120.0), "sphere_bend_deg": 8.0},
}
#: Desikan's "unknown" and corpus callosum, which are no cortex.
_NOT_CORTEX = (0, 4)


@cache
def template() -> Brain:
    """At 1 mm, but as blurred as 2 mm voxels are. Its label volume is the cortical ribbon."""
    files = {"surface": "white_left.gii.gz", "sphere": "sphere_left.gii.gz"}
    files["labels"] = "desikan_left.annot"
    parts = {part: FOLDER / name for part, name in files.items()}
    brain, _ = open_brain(FOLDER / "mni152_t1.nii.gz", parts, "fixed", Progress())
    space, white = brain.volume.space, brain.cortex.mesh
    pial, labels = read_mesh(FOLDER / "pial_left.gii.gz"), brain.cortex.labels.values
    ribbon = np.zeros(space.shape, np.uint8)
    for shares in np.random.default_rng(0).dirichlet(np.ones(3), 200):
        inner, outer = (shares @ mesh.vertices[white.faces] for mesh in (white, pial))
        for depth in np.linspace(0.1, 0.9, 5):
            voxels = np.rint(space.to_indices(inner + depth * (outer - inner))).astype(int)
            ribbon[*voxels.T] = labels[white.faces[:, shares.argmax()]]
    ribbon[np.isin(ribbon, _NOT_CORTEX)] = 0
    blurred = scipy.ndimage.gaussian_filter(brain.volume.data.astype(np.float32), 0.7)
    return Brain(Volume(blurred, space), brain.cortex, Volume(ribbon, space))


def _halved(volume: Volume) -> Volume:
    data = volume.data[::2, ::2, ::2]
    return Volume(data, Space(data.shape, volume.space.affine @ np.diag([2, 2, 2, 1])))


def case(seed: int, warp: str = "smooth", **options) -> BrainPair:
    fine = template()
    fixed = Brain(_halved(fine.volume), fine.cortex, _halved(fine.labels))
    pair = warped_copy(fine, seed, **{"space": fixed.volume.space} | WARPS[warp] | options)
    return replace(pair, fixed=fixed)


def registered(pair: BrainPair, surfaces=True, labels=False, **options):
    anatomy = {}
    for role in ("moving", "fixed") * surfaces:
        cortex = getattr(pair, role).cortex
        anatomy[f"{role}_surface"] = cortex.mesh
        anatomy[f"{role}_sphere"] = replace(cortex.mesh, vertices=cortex.sphere)
    for role in ("moving", "fixed") * labels:
        brain = getattr(pair, role)
        anatomy[f"{role}_labels"] = brain.cortex.labels if surfaces else brain.labels
    settings = Settings(**{"transform": "diffeomorphic"} | options)
    volumes = pair.moving.volume, pair.fixed.volume
    return register_brains(*volumes, anatomy, settings, Progress())


def scores(pair: BrainPair, world) -> dict[str, float]:
    """Errors in mm of a map from moving to fixed mm, and the Dice of the labels that it brings."""
    vertices = pair.moving.cortex.mesh.vertices
    errors = np.linalg.norm(world(vertices) - pair.truth(vertices), axis=1)
    own, atlas = pair.moving.labels, template().labels
    near = np.argwhere(scipy.ndimage.maximum_filter(own.data > 0, 11))
    landed = world(own.space.to_world(near))
    first, second = own.data[*near.T], nearest_values(atlas.data, atlas.space.to_indices(landed).T)
    count = int(first.max()) + 1
    shared, *sizes = (
        np.bincount(v, minlength=count) for v in (first[first == second], first, second)
    )
    present = np.flatnonzero(sizes[0])[1:]
    bright = pair.moving.volume.data > 0.25 * pair.moving.volume.data.max()
    tissue = own.space.to_world(np.argwhere(bright)[::23])
    return {
        "median": float(np.median(errors)),
        "worst": float(np.percentile(errors, 95)),
        "dice": float(100 * np.mean(2 * shared[present] / (sizes[0] + sizes[1][:count])[present])),
        "brain": float(np.median(np.linalg.norm(world(tissue) - pair.truth(tissue), axis=1))),
    }
