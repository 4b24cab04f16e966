"""The public face of a result: its data, with the ways to warp by it, save it and open it.

The writers are imported where they run, so that the dock opens without waiting for them.
"""

from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

from ..model import Array, Progress
from ..model.brain import Mesh, Volume
from .core.brain_result import BrainResult
from .core.result import Result


@dataclass(frozen=True, eq=False)
class Registration(Result):
    """The result of `register`. It never changes: `with_matches` gives an edited one."""

    def warp(
        self,
        image: Any = None,
        inverse: bool = False,
        labels: bool = False,
        reach_um: float | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """An image of the moving field on the fixed pixels, or with `inverse` the other way round.

        `image` is a path or an array that ends in its side's shape, and defaults to the one that
        was matched. `labels` keeps values exact. Outside the image the result is 0.

        A fixed volume comes back as the two-photon microscope saw it: the plane itself, or with
        `reach_um` a stack that reaches so far to either side. The moving image goes onto the slab.
        Between two volumes, either goes whole onto the other's pixels.
        """
        from .apply.warping import warp_array

        return warp_array(self, image, inverse, labels, reach_um, progress or Progress())

    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        from .files.report_json import registration_report

        return registration_report(self)

    def save(self, folder: str | PathLike[str], progress: Progress | None = None) -> None:
        """Write the result folder. An earlier result there is replaced whole, or not at all."""
        from .files.storage import save_registration

        save_registration(self, Path(folder), progress or Progress())

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Registration":
        """Open a result folder, or its `registration.json`. The inputs need not exist any more."""
        from .files.storage import load_registration

        result = load_registration(Path(folder))
        public = BrainRegistration if isinstance(result, BrainResult) else Registration
        return public(**{field.name: getattr(result, field.name) for field in fields(result)})


@dataclass(frozen=True, eq=False, kw_only=True)
class BrainRegistration(BrainResult, Registration):
    """The result of `register` for two whole brains."""

    def warp(
        self,
        image: Any = None,
        inverse: bool = False,
        labels: bool = False,
        reach_um: float | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """A volume on the other side's voxels, a mesh's carried vertices, or carried vertex values.

        `image` is a file of any of those, a nibabel image, an array on its side's voxels, a pair of
        vertices and faces, or an (n,) array. It defaults to the volume that was registered.
        """
        from .apply.brain_carrying import carry

        moved = carry(self, image, inverse, labels, reach_um, progress or Progress())
        if isinstance(moved, Volume):
            return moved.data
        return moved.vertices if isinstance(moved, Mesh) else moved.values
