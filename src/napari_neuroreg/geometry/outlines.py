"""From polygons and pixel masks to `Cells`, linking the sections of a stack into bodies."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import scipy

from ..model.cells import CORNERS, Cells
from ..model.image import Array

_ANGLES = np.arange(CORNERS) * 2 * np.pi / CORNERS
#: (CORNERS, 2): the outline of a disc of radius 1.
CIRCLE = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])
#: Sections are of one cell when their centres are closer than this share of the larger radius.
_LINK_RADII = 0.6
#: A segmenter may miss a cell in one plane.
_MAX_STEP = 2
#: A chain of sections is two cells where its area dips under this share of both sides' largest.
_WAIST = 0.6


@dataclass(frozen=True, eq=False)
class Sections:
    """Flat shapes, in pixels. One that is only a point has no area."""

    centres: Array  #: (k, 2)
    areas: Array  #: (k,)
    outlines: Array  #: (k, CORNERS, 2)
    planes: Array  #: (k,)

    @classmethod
    def joined(cls, parts: Sequence["Sections"]) -> "Sections":
        return cls(*(np.concatenate([getattr(p, c.name) for p in parts]) for c in fields(cls)))

    @classmethod
    def of_polygons(cls, polygons: Sequence[Array], planes: Array) -> "Sections":
        """One for each (corners, 2) polygon, which may be a single point."""
        sizes = np.array([len(polygon) + 1 for polygon in polygons])
        starts = np.cumsum(sizes) - sizes
        corners = np.concatenate([part for p in polygons for part in (p, p[:1])], dtype=float)
        first = corners[starts]
        local = corners - np.repeat(first, sizes, axis=0)
        following = np.roll(local, -1, axis=0)
        cross = local[:, 0] * following[:, 1] - local[:, 1] * following[:, 0]
        doubled = np.add.reduceat(cross, starts)
        moments = np.add.reduceat((local + following) * cross[:, None], starts)

        # Every polygon starts and ends at its own origin, so all lie along one path.
        travelled = np.r_[0, np.linalg.norm(np.diff(local, axis=0), axis=1).cumsum()]
        at = np.linspace(travelled[starts], travelled[starts + sizes - 1], CORNERS + 1, axis=1)
        outlines = np.stack([np.interp(at[:, :-1], travelled, axis) for axis in local.T], -1)
        flat = np.abs(doubled) < 1e-6
        centres = moments / (3 * np.where(flat, 1, doubled))[:, None]
        centres[flat] = outlines[flat].mean(axis=1)
        outlines = (outlines + first[:, None]).astype(np.float32)
        return cls(centres + first, np.abs(doubled) / 2 * ~flat, outlines, np.asarray(planes))

    @classmethod
    def of_pixels(cls, pixels: Array, sizes: Array, plane: int = 0) -> "Sections":
        """One for each run of `sizes` rows of the (m, 2) `pixels`; outlines are convex hulls."""
        starts = np.cumsum(sizes) - sizes
        centres = np.add.reduceat(pixels.astype(float), starts) / sizes[:, None]
        offsets = (pixels - np.repeat(centres, sizes, axis=0)).astype(np.float32)
        reach = [np.maximum.reduceat(offsets @ way, starts) for way in CIRCLE.astype(np.float32)]
        # Each corner is where two neighbouring tangents meet, half a pixel beyond the centres.
        tangents = np.stack([reach, np.roll(reach, -1, axis=0)], axis=1) + 0.5
        corners = np.linalg.inv(np.stack([CIRCLE, np.roll(CIRCLE, -1, axis=0)], 1)) @ tangents
        outlines = (corners.transpose(2, 0, 1) + centres[:, None]).astype(np.float32)
        return cls(centres, sizes.astype(float), outlines, np.full(len(sizes), plane))

    @property
    def radii(self) -> Array:
        return np.asarray(np.sqrt(self.areas / np.pi))

    def cells(self, names: Sequence[str], owners: Array | None = None) -> Cells:
        """Cells in a plane; or in a volume, if `owners` numbers each section's cell from 0.

        A cell takes the name of its widest section.
        """
        points = self.centres if owners is None else np.column_stack([self.planes, self.centres])
        owners = np.arange(len(names)) if owners is None else owners
        by_area = np.lexsort((-self.areas, owners))
        widest = by_area[np.unique(owners[by_area], return_index=True)[1]]
        weights = self.areas + 1e-9
        sums = np.column_stack([np.bincount(owners, axis * weights) for axis in points.T])
        drawn = self.areas > 0
        return Cells(
            tuple(names[row] for row in widest),
            np.round(sums / np.bincount(owners, weights)[:, None], 9),
            np.where(drawn, self.radii, np.nan)[widest],
            self.outlines[drawn],
            owners[drawn],
            self.planes[drawn] * float(points.shape[1] == 3),
        )

    def linked(self) -> Array:
        """(k,): which cell each section is of, judged by their overlap from plane to plane."""
        following = np.full(len(self.areas), -1)
        continued = np.zeros(len(self.areas), bool)
        radii = self.radii
        order = np.argsort(self.planes, kind="stable")
        planes, starts = np.unique(self.planes[order], return_index=True)
        rows = dict(zip(planes.tolist(), np.split(order, starts[1:]), strict=True))
        for step in range(1, _MAX_STEP + 1):
            for plane, here in rows.items():
                there = rows.get(plane + step, here[:0])
                ends, heads = here[following[here] < 0], there[~continued[there]]
                if len(ends) and len(heads):
                    distance, nearest = scipy.spatial.KDTree(self.centres[heads]).query(
                        self.centres[ends]
                    )
                    back = scipy.spatial.KDTree(self.centres[ends]).query(self.centres[heads])[1]
                    close = distance < _LINK_RADII * np.maximum(radii[ends], radii[heads[nearest]])
                    joined = close & (back[nearest] == np.arange(len(ends)))
                    following[ends[joined]] = heads[nearest[joined]]
                    continued[heads[nearest[joined]]] = True
        owners = np.empty(len(following), int)
        count = 0
        for head in np.flatnonzero(~continued):
            chain = [head]
            while following[chain[-1]] >= 0:
                chain.append(following[chain[-1]])
            for body in _split_at_waists(np.array(chain), self.areas):
                owners[body] = count
                count += 1
        return owners


def _split_at_waists(chain: Array, areas: Array) -> list[Array]:
    if len(chain) < 5:
        return [chain]
    area = areas[chain] + 1e-9
    shoulders = np.minimum(np.maximum.accumulate(area), np.maximum.accumulate(area[::-1])[::-1])
    waist = 2 + int((area / shoulders)[2:-2].argmin())
    if area[waist] >= _WAIST * shoulders[waist]:
        return [chain]
    return _split_at_waists(chain[:waist], areas) + _split_at_waists(chain[waist:], areas)
