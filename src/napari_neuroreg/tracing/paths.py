"""The brightest path through a volume, from a point to an arbor.

It is the cheapest path between neighbouring voxels, where a µm costs the inverse square of the
brightness above the background. Only a box around the two ends is read.
"""

import numpy as np
import scipy

from ..model import Array, Image, InputError, Progress

#: The path may stray this far from the box that its two ends span.
_MARGIN_UM = 20.0
#: A search through this many voxels takes some seconds.
_MAX_VOXELS = 2**23
#: The blur that keeps single bright voxels from drawing the path aside.
_BLUR_PX = (0.5, 0.8, 0.8)
#: A click is taken to the brightest voxel within this many pixels of it.
_SNAP_PX = 3
#: As shares of a neurite's brightness: what is as good as dark, and the most that counts. That
#: limit keeps the path from taking a detour through a brighter neighbour.
_DARKEST, _BRIGHTEST = 0.05, 1.5
#: A voxel shows a neurite if it is this many standard deviations of the noise above the background.
_SIGNAL_SIGMAS = 5.0
_MAD_TO_SIGMA = 1.4826
#: The tracer bridges gaps of about this length too, and a longer one is worth a warning.
_GAP_UM = 5.0


def brightest_under(volume: Image, point: Array, depths_um: Array) -> Array:
    """The (3,) µm point that a projection over the (2,) depths shows at a y, x point."""
    reach_um = _SNAP_PX * np.array(volume.spacing[1:])
    if not volume.grid.contains([volume.origin[0], *point]):
        raise InputError(f"That place lies outside {volume.name}.")
    column = volume.within(np.column_stack([depths_um, [point - reach_um, point + reach_um]]))
    light = _light(column)
    return column.grid.to_um(np.unravel_index(light.argmax(), light.shape))


def brightest_path(volume: Image, nodes: Array, point: Array, progress: Progress) -> Array:
    """The (m, 3) µm path to a point, from that of the (n, 3) `nodes` which is cheapest to reach.

    A long dark stretch gives a warning. Raises `InputError` if the point shows no neurite, or lies
    too far from every node.
    """
    from skimage.graph import MCP_Geometric

    nearest = nodes[np.linalg.norm(nodes - point, axis=1).argmin()]
    box = volume.within(np.sort([nearest, point], axis=0) + _MARGIN_UM * np.array([[-1], [1]]))
    grid, nodes = box.grid, nodes[box.grid.contains(nodes)]
    if np.prod(grid.shape, dtype=float) > _MAX_VOXELS or not (len(nodes) and grid.contains(point)):
        raise InputError(
            f"That is {np.linalg.norm(nearest - point):.0f} µm from the arbor, which is too far "
            "for one step. Extend the arbor to a nearer point first."
        )
    with progress.step("find the path"):
        light = _light(box)
        voxels = np.rint(grid.to_pixels([point, *nodes])).clip(0, np.subtract(grid.shape, 1))
        start, *ends = map(tuple, voxels.astype(int).tolist())
        # Background and noise change with depth, so they are taken from the point's own section.
        light -= np.median(light[start[0]])
        noise = _MAD_TO_SIGMA * np.median(np.abs(light[start[0]]))
        # A background that was clipped to zero has no noise to measure.
        least = max(_SIGNAL_SIGMAS * noise, _DARKEST * np.median([light[end] for end in ends]))
        if light[start] <= least:
            raise InputError("There is no neurite at that place. Choose a brighter one.")
        progress.update(0.3)
        costs = (light / light[start]).clip(_DARKEST, _BRIGHTEST) ** -2.0
        search = MCP_Geometric(costs, sampling=grid.spacing)
        totals = search.find_costs([start], ends, find_all_ends=False)[0]
        reached = int(np.argmin([totals[end] for end in ends]))
        voxels = np.array(search.traceback(ends[reached])[::-1])
    path = scipy.ndimage.gaussian_filter1d(grid.to_um(voxels), 1.0, axis=0, mode="nearest")
    path[0] = nodes[reached]
    steps_um = np.linalg.norm(np.diff(path, axis=0), axis=1)
    if (dark_um := steps_um[light[*voxels[1:].T] <= least].sum()) > _GAP_UM:
        progress.warn(f"The path crosses {dark_um:.0f} µm that show no neurite, so check it.")
    return np.asarray(path)


def _light(volume: Image) -> Array:
    data = np.nan_to_num(np.asarray(volume.data, np.float32))
    return np.asarray(scipy.ndimage.gaussian_filter(data, _BLUR_PX))
