"""The stacks that tracing is measured on, and the classical ways to trace them."""

from collections.abc import Iterator

import numpy as np
import tifffile
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from skimage.filters import sato, threshold_otsu
from skimage.morphology import skeletonize

from napari_neuroreg import Arbor, Image, InputError, Progress, read_swc
from napari_neuroreg.tracing.methods.tracer import Tracer
from napari_neuroreg.tracing.simulation.neurons import SimulatedNeurons, simulate_neurons

from .common import DATA

#: In pixels, so that a distance in µm is one in pixels.
AXON_SPACING = (3.03, 1.0, 1.0)
#: Settings were chosen on lower seeds.
_FIRST_SEED = 3000
_SPACINGS = ((1.5, 0.7, 0.7), (1.0, 0.45, 0.45), (2.0, 1.0, 1.0))
#: Two dendrites cross if their centre lines come this close.
CROSSING_UM = 1.2


def real_axons(folder: str = "axons") -> Iterator[tuple[Image, Arbor]]:
    for path in sorted((DATA / folder).glob("*.tif")):
        image = Image(tifffile.imread(path), AXON_SPACING, name=path.stem)
        yield image, read_swc(path.with_suffix(".swc")).scaled(AXON_SPACING)


def lone_neurons(count: int) -> Iterator[SimulatedNeurons]:
    """Dendrites and axons in turn."""
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        if seed % 2:
            yield simulate_neurons(seed, 1, (40, 224, 224), (1.0, 0.4, 0.4), "axons")
        else:
            yield simulate_neurons(seed, 1, (32, 224, 224), _SPACINGS[seed % 3])


def crossing_pairs(count: int, seed: int = _FIRST_SEED) -> Iterator[SimulatedNeurons]:
    while count:
        scene = simulate_neurons(seed, 2, (24, 224, 224), _SPACINGS[seed % 3])
        first, second = (arbor.points for arbor in scene.arbors)
        seed += 1
        if KDTree(first).query(second)[0].min() <= CROSSING_UM:
            count -= 1
            yield scene


def traced(tracer: Tracer, start: np.ndarray) -> Arbor:
    """A start that is refused counts as a trace of no length."""
    try:
        return tracer.trace(start, Progress())
    except InputError:
        return Arbor([start], [0], [-1], [0])


def otsu_mask(image: Image) -> np.ndarray:
    smooth = ndimage.gaussian_filter(image.data.astype(np.float32), (0.5, 1, 1))
    return smooth > threshold_otsu(smooth)


def sato_mask(image: Image) -> np.ndarray:
    tubes = sato(image.data.astype(np.float32), (1, 2), black_ridges=False)
    return tubes > threshold_otsu(tubes)


def skeleton_trees(mask: np.ndarray, image: Image, starts: np.ndarray | None) -> list[Arbor]:
    """A mask's skeleton: for each start the nodes nearest to it along the skeleton, or all."""
    voxels = np.argwhere(skeletonize(mask))
    points = image.grid.to_um(voxels)
    pairs = KDTree(voxels).query_pairs(1, np.inf, output_type="ndarray")
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    graph = coo_array((lengths, tuple(pairs.T)), (len(points),) * 2).tocsr()
    if starts is None:
        pieces = ndimage.label(skeletonize(mask), np.ones((3, 3, 3)))[0][*voxels.T]
        roots = np.unique(pieces, return_index=True)[1]
    else:
        roots = KDTree(points).query(starts)[1]
    away, parents, owners = dijkstra(graph, False, roots, True, min_only=True)
    trees = []
    for own in [owners >= 0] if starts is None else [owners == root for root in roots]:
        order = np.flatnonzero(own)[np.argsort(away[own])]
        rows = np.full(len(points) + 1, -1)
        rows[order] = np.arange(len(order))
        blank = np.zeros(len(order))
        trees.append(Arbor(points[order], blank, rows[parents[order].clip(-1)], blank))
    return trees
