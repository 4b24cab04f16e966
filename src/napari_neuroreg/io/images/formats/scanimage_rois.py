"""The areas of a ScanImage multi-ROI scan, cut out of its frames.

These are the rules of ScanImage's own reader. A ROI has a field at each of some depths. In discrete
mode it is scanned only there. Otherwise a single field is scanned at every depth, and several are
interpolated between their depths. A frame holds the fields of its depth one below the other, with
the lines of the flight between them.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays.lazy import stacked
from ...units import to_um
from ..scenes import mosaic, tile_groups

#: The header rounds depths, so those that differ by less than this many µm are the same.
_SAME_DEPTH_UM = 1e-3


class Area(NamedTuple):
    name: str
    #: (t, c, z, y, x), lazy.
    data: Any
    #: Which of the recording's slices its planes are.
    slices: list[int]
    #: Along (y, x).
    pixel_um: tuple[float | None, float | None]


class _Field(NamedTuple):
    """A scanned rectangle. Its size and centre are in degrees of scan angle."""

    rows: float
    columns: float
    height: float
    width: float
    y: float
    x: float
    turn_deg: float

    @property
    def shape(self) -> tuple[int, int]:
        return round(self.rows), round(self.columns)

    @property
    def steps(self) -> tuple[float, float]:
        """The degrees from pixel to pixel along (y, x)."""
        return self.height / self.rows, self.width / self.columns


class _Roi(NamedTuple):
    name: str
    #: In µm, ascending, with a field for each. None are listed in some single-field ROIs.
    depths: list[float]
    fields: list[_Field]
    discrete: bool

    def at(self, depth: float | None) -> _Field | None:
        """The field that is scanned at this depth, if any. Without a depth, the first."""
        if depth is None or not self.depths or (len(self.fields) == 1 and not self.discrete):
            return self.fields[0]
        apart = np.abs(np.subtract(self.depths, depth))
        if apart.min() < _SAME_DEPTH_UM:
            return self.fields[int(apart.argmin())]
        if self.discrete or not self.depths[0] < depth < self.depths[-1]:
            return None
        columns = zip(*self.fields, strict=True)
        return _Field(*(float(np.interp(depth, self.depths, values)) for values in columns))


def scanned_areas(
    data: Any,
    description: str | None,
    depths: Sequence[float],
    stated_gap: int,
    um_per_degree: float,
    name: str,
    notes: list[str],
) -> list[Area]:
    """The areas in (t, c, slices, y, x), from their `description` in JSON and each slice's depth.

    `stated_gap` is the lines of flight between two fields. `notes` gets what the user must know.
    """

    def pixel_um(field: _Field) -> tuple[float | None, float | None]:
        y, x = (to_um(step * um_per_degree, "um") for step in field.steps)
        return y, x

    rois, slices = _rois(description), data.shape[2]
    known: Sequence[float | None] = depths if len(depths) == slices else [None] * slices
    frames = [[(i, f) for i, roi in enumerate(rois) if (f := roi.at(z))] for z in known]
    gap = _gap([[field for _, field in frame] for frame in frames], stated_gap, data.shape[3:])
    if gap is None:
        fields = [field for roi in rois for field in roi.fields]
        sizes = pixel_um(fields[0]) if _alike(fields) else (None, None)
        if len(rois) != 1 and data.shape[3:] not in [field.shape for field in fields]:
            notes.append(
                f"{name} is a multi-ROI scan; its fields lie one below the other, not as in the "
                "brain. Crop one, or stitch them."
            )
        if len(rois) > 1 and any(roi.discrete or len(roi.fields) > 1 for roi in rois):
            return [Area(f"slice {z}", data[:, :, z : z + 1], [z], sizes) for z in range(slices)]
        return [Area("", data, list(range(slices)), sizes)]
    # For each ROI and field, the first line in each slice that shows it.
    tops: dict[tuple[int, _Field], dict[int, int]] = defaultdict(dict)
    for index, frame in enumerate(frames):
        top = 0
        for roi, field in frame:
            tops[roi, field][index] = top
            top += field.shape[0] + gap
    by_slices = defaultdict(list)
    for key in sorted(tops, key=lambda key: key[0]):
        by_slices[tuple(tops[key])].append(key)
    areas = []
    for own, keys in by_slices.items():
        fields = [field for _, field in keys]
        shapes = np.array([field.shape for field in fields])
        corners = np.array([(f.y, f.x) for f in fields]) / fields[0].steps - shapes / 2
        groups = [[index] for index in range(len(keys))]
        if _alike(fields) and not any(field.turn_deg for field in fields):
            groups = tile_groups(corners, shapes)
        for group in groups:
            tiles = [_cut(data, tops[keys[index]], fields[index].shape) for index in group]
            label = " + ".join(rois[keys[index][0]].name for index in group)
            sizes = pixel_um(fields[group[0]])
            areas.append(Area(label, mosaic(tiles, corners[group]), list(own), sizes))
    if len(areas) < len(tops):
        notes.append(f"The fields of {name} that touch were put side by side, as in the brain.")
    return areas


def _alike(fields: list[_Field]) -> bool:
    """Whether there are fields, and all have one pixel size."""
    return bool(fields) and np.allclose([f.steps for f in fields], fields[0].steps, rtol=0.01)


def _gap(frames: list[list[_Field]], stated: int, page: Sequence[int]) -> int | None:
    """The lines between two fields with which the tallest frame fills a page; None if none do.

    Some scanners round the stated gap up, so the height of the page has the last word.
    """
    frames = [frame for frame in frames if frame]
    if not frames or max(field.shape[1] for frame in frames for field in frame) > page[1]:
        return None
    spare = [(page[0] - sum(f.shape[0] for f in frame), len(frame) - 1) for frame in frames]
    widest = min((lines // gaps for lines, gaps in spare if gaps), default=0)
    fits = (gap for gap in (stated, widest) if min(n - gap * gaps for n, gaps in spare) == 0 <= gap)
    return next(fits, None)


def _cut(data: Any, tops: dict[int, int], shape: tuple[int, int]) -> Any:
    """(t, c, z, y, x) of one field, from its first line in each of its slices."""
    planes = [data[:, :, index, top : top + shape[0], : shape[1]] for index, top in tops.items()]
    return stacked(planes).transpose([1, 2, 0, 3, 4])


def _rois(description: str | None) -> list[_Roi]:
    """The enabled ROIs; none if their description cannot be read."""

    def each(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    def field(one: Any) -> _Field:
        pairs = one["pixelResolutionXY"], one["sizeXY"], one.get("centerXY", (0, 0))
        values = (*(value for x, y in pairs for value in (y, x)), one.get("rotationDegrees", 0))
        return _Field(*map(float, values))

    rois = []
    try:
        stated = each(json.loads(description or "")["RoiGroups"]["imagingRoiGroup"]["rois"])
        for number, roi in enumerate((roi for roi in stated if roi.get("enable", 1)), 1):
            used = [i for i, one in enumerate(each(roi["scanfields"])) if one.get("enable", 1)]
            depths = [float(each(roi["zs"])[i]) for i in used] if "zs" in roi else []
            fields = [field(each(roi["scanfields"])[i]) for i in used]
            label = str(roi.get("name") or f"ROI {number}")
            rois += [_Roi(label, depths, fields, bool(roi.get("discretePlaneMode")))] * bool(used)
    except (TypeError, LookupError, ValueError, AttributeError):
        return []
    return rois if all(min(one[:4]) > 0 for roi in rois for one in roi.fields) else []
