"""The public face of a result: its data, with the ways to warp by it, save it and open it.

The writers are imported where they run, so that the dock opens without waiting for them.
"""

import logging
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from ..brains.brain import Mesh, Volume
from ..brains.result.registration import BrainResult
from ..model import ROLES, Array, Progress
from ..model.markers import REGISTRATION_FILE
from ..model.progress import ProgressLike
from .core.decisions import History, Seen
from .core.provenance import stamped
from .core.result import Result


@dataclass(frozen=True, eq=False)
class Registration(Result):
    """The result of `register`. It never changes: `with_matches` gives an edited one."""

    #: What its folders held, by which a save tells its own earlier decisions from another's.
    history: History = field(default_factory=dict, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        # An input may be replaced before the result is saved, so its fingerprint is taken now.
        for role in ROLES:
            object.__setattr__(self, role, stamped(getattr(self, role)))

    def warp(
        self,
        image: Any = None,
        inverse: bool = False,
        labels: bool = False,
        reach_um: float | None = None,
        progress: ProgressLike = None,
    ) -> Array:
        """An image of the moving field on the fixed pixels, or the other way round.

        A fixed volume comes back as the two-photon microscope saw it, and the moving image goes
        onto the slab. Between two volumes, either goes whole onto the other's pixels.

        Parameters
        ----------
        image : path, array or Image, optional
            It ends in its side's shape. By default it is the image that was matched.
        inverse : bool
            Go from the fixed pixels to the moving ones.
        labels : bool
            Keep values exact, and do not blend them.
        reach_um : float, optional
            For a fixed volume: give a stack that reaches so many µm to either side of the plane.
        progress : Progress or function, optional
            Hears of each step, and collects the warnings.

        Returns
        -------
        ndarray
            Of the image's own type, and 0 outside the image.

        Raises
        ------
        InputError
            If the image has another shape, or is an input that has changed since.
        FitError
            If too few matches count for a warp.
        """
        from .apply.warping import warp_array

        return warp_array(self, image, inverse, labels, reach_um, Progress.of(progress))

    def report(self) -> dict[str, Any]:
        """The content of `report.json`.

        Returns
        -------
        dict
            The figures and warnings. Each key ends in its unit, such as `error_um`.

        Raises
        ------
        FitError
            If too few matches count for a warp.
        """
        from .files.report_json import registration_report

        return registration_report(self)

    def save(
        self, folder: str | PathLike[str], progress: ProgressLike = None, *, overwrite: bool = False
    ) -> Self:
        """Write the result folder. An earlier result there is replaced whole, or not at all.

        Decisions that someone else has saved there, for the same inputs, are taken over. If they
        contradict these, or the inputs differ, the earlier result is first kept in `earlier-N`.

        Parameters
        ----------
        folder : path
            It is made if need be.
        progress : Progress or function, optional
            A `Progress` collects the warnings, which say what was set aside. Otherwise they are
            logged.
        overwrite : bool
            Replace files that NeuroReg did not write. Inputs and decisions are kept regardless.

        Returns
        -------
        Registration
            What was saved: this one, or a copy with the decisions that were taken over.

        Raises
        ------
        InputError
            If an input or someone else's file would be replaced, or the disk refuses.
        """
        from .files.storage import save_registration

        run, folder = Progress.of(progress), Path(folder)
        saved = save_registration(self, folder, run, overwrite=overwrite, history=self.history)
        for warning in run.warnings if run is not progress else ():
            logging.getLogger("napari_neuroreg").warning(warning)
        if saved is self:
            return self
        return replace(saved, history={(folder / REGISTRATION_FILE).resolve(): Seen(saved)})

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Registration":
        """Open a saved result. The inputs need not exist any more.

        Parameters
        ----------
        folder : path
            A result folder, or its `registration.json`.

        Returns
        -------
        Registration
            Its sides name the inputs where they now lie, if they were moved along with it.

        Raises
        ------
        InputError
            If there is no result, or it is damaged or from a later release.
        """
        from .files.storage import load_registration

        path = Path(folder)
        result = load_registration(path)
        public = BrainRegistration if isinstance(result, BrainResult) else Registration
        file = path / REGISTRATION_FILE if path.is_dir() else path
        parts = {part.name: getattr(result, part.name) for part in fields(result)}
        return public(**parts, history={file.resolve(): Seen(result)})


@dataclass(frozen=True, eq=False, kw_only=True)
class BrainRegistration(BrainResult, Registration):
    """The result of `register` for two whole brains."""

    def warp(
        self,
        image: Any = None,
        inverse: bool = False,
        labels: bool = False,
        reach_um: float | None = None,
        progress: ProgressLike = None,
    ) -> Array:
        """A volume on the other side's voxels, a mesh's carried vertices, or carried vertex values.

        Parameters
        ----------
        image : optional
            A file of any of those, a nibabel image, an array on its side's voxels, a pair of
            vertices in mm and faces, or an (n,) array. By default it is the registered volume.
        inverse : bool
            Go from the fixed brain to the moving one.
        labels : bool
            Keep values exact, and do not blend them.
        reach_um : None
            A reach in µm is for a plane in a volume, and is refused here.
        progress : Progress or function, optional
            Hears of each step, and collects the warnings.

        Returns
        -------
        ndarray
            The voxels, the (n, 3) vertices in mm, or the values.

        Raises
        ------
        InputError
            If `image` does not belong to its side, or is an input that has changed since.
        """
        from ..brains.result.warping import carry

        moved = carry(self, image, inverse, labels, reach_um, Progress.of(progress))
        if isinstance(moved, Volume):
            return moved.data
        return moved.vertices if isinstance(moved, Mesh) else moved.values
