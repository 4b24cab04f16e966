"""Making sure that an input is still read as it was by the release that registered it.

The readers changed after version 2 of a result. The same bytes may now give another area of a
mesoscope, a whole set of files, or other axes, and the shape need not show it. So before such a
result uses its input again, that is read once and compared with the picture that the result holds.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...geometry.likeness import plane_correlation
from ...geometry.slab import Slab
from ...geometry.transforms.resampling import sample
from ...inputs.sources import Source
from ...io.failures import reading
from ...io.protection.members import members, members_in_version_2
from ...methods.search.volume import binned
from ...model import Image, InputError, Progress, Reading, Role, Side
from ..core.result import Result

#: The same pixels correlate near 1, even after other cleaning, and other tissue near 0.
_SAME_PIXELS = 0.7
#: The pictures are compared on a central square of at most this side.
_COMPARED_PX = 1024


def with_reading_check(result: Result, role: Role) -> Side:
    """Return a side whose image file is checked by `require_unchanged` before it is read again."""
    side: Side = getattr(result, role)
    if side.cells_only or "source" not in side.files:
        return side
    check = _ReadingCheck(side, result.settings.reading(role), result.slab)
    return replace(side, files={**side.files, "source": replace(side.files["source"], check=check)})


@dataclass(eq=False)
class _ReadingCheck:
    side: Side
    how: Reading
    slab: Slab | None
    passed: bool = False

    def __call__(self) -> None:
        """Raise `InputError` unless the file gives the pixels that were registered."""
        path = self.side.path
        # Whatever needs a file that is gone says so itself.
        if self.passed or path is None or not path.exists():
            return
        try:
            cause = self._difference(path)
        except InputError as error:
            cause = str(error).partition(";")[0].rstrip(".")
        if cause:
            raise InputError(
                f"{path} was registered by an earlier release, and cannot be read as it was then "
                f"({cause}). Register it again. The result still maps points, and warps a file "
                "of another name that holds just the pixels that were registered."
            )
        self.passed = True

    def _difference(self, path: Path) -> str | None:
        """Say how today's reading differs from the registered one, if it does."""
        side, grid = self.side, self.side.grid
        with reading(path):
            tiffs = [file for file in members(path) if file.suffix == path.suffix]
            if path.is_file() and len(tiffs) > 1 and members_in_version_2(path) == [path]:
                return "it now opens its whole set of files"
        # A z step that was given also says that the file's planes are depths.
        spacing = (*np.ravel(self.how.spacing or ())[-3:-2].tolist(), *grid.spacing[-2:])
        source = Source.open(
            path, replace(self.how, spacing=grid.spacing if grid.ndim == 3 else spacing)
        )
        if grid.ndim == 3 and source.recording.stored_planes:
            return "its planes are now sorted by depth"
        now = replace(source, segmentation=None).side(side.channel, Progress())
        if now.grid.shape != grid.shape:
            return f"it now has the shape {now.grid.shape}, not {grid.shape}"
        if side.image is None:
            return "nothing tells which of its scenes it was" if source.recording.scenes else None
        image = now.searched.moved(shift=grid.origin)
        if self.slab is not None and grid.ndim == 3:
            image = self.slab.project(image)
        return None if _shows(image, side.image) else "it now gives another picture"


def _shows(image: Image, saved: Image) -> bool:
    """Tell whether `image` has the picture of the `saved` plane, or of a volume's richest plane."""
    values = np.asarray(saved.data, float)
    values = values[(None,) * (3 - saved.ndim)]
    z = int(np.ma.masked_invalid(values).std(axis=(1, 2)).argmax())
    box = [slice(max(n - _COMPARED_PX, 0) // 2, (n + _COMPARED_PX) // 2) for n in values.shape[1:]]
    pixels = np.moveaxis(np.mgrid[z : z + 1, *box], 0, -1)[0, : values.shape[1], : values.shape[2]]
    points = saved.grid.to_um(pixels[..., -saved.ndim :])
    if image.ndim == 3:
        bounds = points[0, 0] - saved.spacing, points[-1, -1] + saved.spacing
        image = binned(image.within(bounds), saved.spacing[-1], Progress())
    planes = np.array([values[z, box[0], box[1]], sample(image, points)])
    # A margin without data is the same in both, and must not count as a likeness.
    seen = np.isfinite(planes).all(axis=0)
    if not seen.any():
        return False
    then, now = (np.where(seen, plane, plane[seen].mean()) for plane in planes)
    return bool(np.allclose(then, now) or abs(plane_correlation(then, now)) > _SAME_PIXELS)
