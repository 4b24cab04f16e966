"""A two-photon plane through a few simulated neurons, registered from the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg import Matches, Registration
from napari_neuroreg.geometry.slab import Slab
from napari_neuroreg.geometry.transforms import Affine, resample
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import Cells, Grid, Image, Side
from napari_neuroreg.tracing.arbor import Arbor
from napari_neuroreg.tracing.simulation.neurons import SimulatedNeurons, image_neurons

#: The in-vivo ids: of the two neurons, of a cell whose partner lies in the dark, and of a lone one.
IDS = ("cell 7", "a/b: <i>", "dark", "alone")
#: From the plane to the volume's y, x: turned by 90° and shrunk.
TRUTH = Affine([[0, -0.8], [0.8, 0]], [102, 0])


@cache
def neurons():
    """Two that do not touch, each with a forked and a plain dendrite."""
    shape = np.array([(0, 0, 0), (3, 2, 22), (6, 14, 44), (-4, -10, 46), (-3, -4, -28)])
    arbors = tuple(
        Arbor(soma + shape * way, [5, 1, 0.8, 0.8, 0.8], [-1, 0, 1, 1, 0], [1, 3, 3, 3, 3])
        for soma, way in (((12, 24, 40), 1), ((12, 72, 62), -1))
    )
    grid = Grid((16, 128, 128), (1.5, 0.8, 0.8), (0.0, 0.0, 0.0))
    return SimulatedNeurons(image_neurons(np.random.default_rng(1), arbors, grid, (15, 20)), arbors)


def registered(folder=None):
    """With a `folder`, the volume is a file in it."""
    volume, arbors = neurons().image, neurons().arbors
    somata = np.array([arbor.points[0] for arbor in arbors])
    slab = Slab.flat(volume.grid, somata[:, 0].mean(), 12.0)
    across = slab.surface.lift(slab.grid.lattice(12))
    nodes = KDTree(np.concatenate([arbor.resampled(1).points for arbor in arbors]))
    centres = np.vstack([somata, across[nodes.query(across)[0].argmax()]])
    seen, grid = slab.project(volume), Grid((128, 128), (1.0, 1.0), (0.0, 0.0))
    own = Cells.at(np.vstack([TRUTH.inverse(centres[:, 1:]), (64, 4)]))
    picture = Image(resample(seen, TRUTH, grid), grid.spacing)
    moving = Side("two-photon", grid, picture, cells=replace(own, ids=IDS))
    fixed = Side("block.ome.tif", volume.grid, seen, volume, cells=Cells.at(centres))
    if folder is not None:
        write_image(folder / fixed.name, volume)
        fixed = replace(fixed, path=folder / fixed.name)
    points = 8 + 0.88 * grid.lattice(5)
    noise = np.random.default_rng(0).normal(0, 0.1, points.shape)
    matches = Matches.proposed(points, slab.surface.lift(TRUTH(points) + noise))
    result = Registration(moving, fixed, matches, method="correlation", slab=slab)
    return result.with_cell_decisions(dict(zip(IDS, ("0", "1", "2", None), strict=True)))


def share_on(arbor, truth, within_um=3.0):
    """How much of an arbor's length lies on another."""
    distance = KDTree(truth.resampled(1).points).query(arbor.resampled(1).points)[0]
    return (distance <= within_um).mean()
