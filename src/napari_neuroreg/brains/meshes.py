"""Triangle meshes: their normals and folding, and finding the triangle in a given direction."""

import numpy as np
import scipy

from ..model import Array
from .brain import Mesh

#: Curvature is smoothed over the first of these, and depth is its sum over the second. Both are
#: shares of the root of the surface's area, which for a human hemisphere is about 270 mm.
_CURVATURE_REACH, _DEPTH_REACH = 0.004, 0.03
#: The nearest triangles that are tried for a direction: a few, and more where none of those fits.
_TRIED = (3, 24)


def normals(mesh: Mesh) -> Array:
    """(n, 3): outward at each vertex, and as long as the area that the vertex stands for."""
    first, second, third = np.moveaxis(mesh.vertices[mesh.faces], 1, 0)
    across = np.cross(second - first, third - first) / 6
    enclosed = np.sum(across * (first - mesh.vertices.mean(axis=0)))
    return _at_vertices(mesh, across if enclosed >= 0 else -across)


def folding(mesh: Mesh) -> tuple[Array, Array]:
    """Mean curvature in 1/mm and depth in mm, (n,) each. As in FreeSurfer, a sulcus is positive.

    Depth is the depth potential: about how far a vertex moves outwards as the mesh is smoothed.
    Neither depends on how finely the surface is meshed.
    """
    stiffness, areas = _laplacian(mesh)
    bend = -(stiffness @ mesh.vertices * unit(normals(mesh))).sum(axis=1) / 2

    def smoothed(reach: float) -> Array:
        system = scipy.sparse.diags_array(areas) + reach**2 * areas.sum() * stiffness
        scale = scipy.sparse.diags_array(1 / system.diagonal())
        return np.asarray(scipy.sparse.linalg.cg(system, bend, rtol=1e-4, maxiter=600, M=scale)[0])

    depth = 2 * _DEPTH_REACH**2 * areas.sum() * smoothed(_DEPTH_REACH)
    return smoothed(_CURVATURE_REACH), depth - np.average(depth, weights=areas)


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12))


def solid_angles(sphere: Array, faces: Array) -> Array:
    """(m,): each face's area on the unit sphere; negative where it is wound the other way."""
    a, b, c = np.moveaxis(sphere[faces], 1, 0)
    spread = 1 + (a * b + b * c + c * a).sum(axis=1)
    return np.asarray(2 * np.arctan2((a * np.cross(b, c)).sum(axis=1), spread))


class Places:
    """Where (..., 3) `directions` lie among the triangles of a mesh on the unit `sphere`."""

    def __init__(self, sphere: Array, faces: Array, directions: Array) -> None:
        self._shape, wanted = directions.shape[:-1], directions.reshape(-1, 3)
        corners = sphere[faces]
        # A direction's product with these is in proportion to its weight for each corner.
        duals = np.cross(np.roll(corners, -1, 1), np.roll(corners, -2, 1))
        tree = scipy.spatial.KDTree(unit(corners.mean(axis=1)))
        found, weights = np.zeros(len(wanted), int), np.full((len(wanted), 3), -1.0)
        for count in _TRIED:
            rows = np.flatnonzero(weights.min(axis=1) < -1e-6)
            near = tree.query(wanted[rows], min(count, len(faces)))[1]
            tried = np.einsum("nkcd,nd->nkc", duals[near], wanted[rows])
            total = tried.sum(axis=2, keepdims=True)
            tried = np.divide(tried, total, out=np.full_like(tried, -1), where=total != 0)
            best = np.arange(len(rows)), tried.min(axis=2).argmax(axis=1)
            found[rows], weights[rows] = near[best], tried[best]
        weights = weights.clip(1e-12)
        self._rows, self._weights = faces[found], weights / weights.sum(axis=1, keepdims=True)

    def blend(self, values: Array) -> Array:
        """(n, ...) values at the vertices, interpolated in each direction."""
        mixed = np.einsum("nc,nc...->n...", self._weights, values[self._rows])
        return np.asarray(mixed).reshape(*self._shape, *values.shape[1:])

    def pick(self, values: Array) -> Array:
        """Likewise, but the nearest corner's value, as labels need."""
        rows = self._rows[np.arange(len(self._rows)), self._weights.argmax(axis=1)]
        return np.asarray(values[rows]).reshape(*self._shape, *values.shape[1:])


def offsets_from(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """For (n, 3) points: the nearest vertex, and how far outside its tangent plane they lie."""
    nearest = scipy.spatial.KDTree(mesh.vertices).query(points)[1]
    outwards = unit(normals(mesh))[nearest]
    return nearest, ((points - mesh.vertices[nearest]) * outwards).sum(axis=1)


def _at_vertices(mesh: Mesh, by_face: Array) -> Array:
    total = np.zeros((len(mesh.vertices), *by_face.shape[1:]))
    for corner in mesh.faces.T:
        np.add.at(total, corner, by_face)
    return total


def _laplacian(mesh: Mesh) -> tuple["scipy.sparse.csr_array", Array]:
    """The cotangent matrix, and the area around each vertex."""
    corners, count = mesh.vertices[mesh.faces], len(mesh.vertices)
    ahead, behind = (np.roll(corners, shift, 1) - corners for shift in (-1, -2))
    doubled = np.linalg.norm(np.cross(ahead[:, 0], behind[:, 0]), axis=1)
    # Slivers and unused vertices would make the matrix singular.
    least = 1e-3 * doubled.mean()
    halves = (ahead * behind).sum(axis=2) / doubled.clip(least)[:, None] / 2
    ends = tuple(np.roll(mesh.faces, shift, 1).ravel() for shift in (-1, -2))
    edges = scipy.sparse.coo_array((halves.ravel(), ends), (count, count)).tocsr()
    edges = edges + edges.T
    stiffness = scipy.sparse.diags_array(edges.sum(axis=1)) - edges
    return stiffness.tocsr(), _at_vertices(mesh, doubled / 6).clip(least)
