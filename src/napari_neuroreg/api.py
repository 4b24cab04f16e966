"""The top-level `register` and `Registration`, which choose between the core and `brains`.

What is slow to import is imported where it runs, so that opening a result stays quick.
"""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .brains.brain import ANATOMY, Mesh, Volume
from .brains.inputs import are_brains
from .brains.result.result import BrainResult
from .model import Array, Grid, InputError, Progress, Settings
from .model.markers import BRAIN_FILES
from .model.progress import ProgressLike
from .result import registration as core
from .result.core.result import Result

if TYPE_CHECKING:
    from .result.files.storage import ResultFormat


@dataclass(frozen=True, eq=False, repr=False)
class Registration(core.Registration):
    """The result of `register`. It never changes: `with_matches` gives an edited one."""

    @property
    def is_brain(self) -> bool:
        """Whether this is a `BrainRegistration`, which has surfaces and no matches to review."""
        return isinstance(self, BrainResult)

    @classmethod
    def _of(cls, result: Result, **changes: Any) -> Any:
        public = BrainRegistration if isinstance(result, BrainResult) else Registration
        return super()._of(result, **changes) if cls is public else public._of(result, **changes)

    @staticmethod
    def _formats() -> "tuple[ResultFormat, ...]":
        from .brains.result.storage import BRAINS

        return (BRAINS,)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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
            Is told of each step, and collects the warnings.

        Returns
        -------
        ndarray
            The voxels, the (n, 3) vertices in mm, or the values.

        Raises
        ------
        InputError
            If `image` does not belong to its side, or is an input that has changed since.
        """
        from .brains.result.warping import carry

        moved = carry(self, image, inverse, labels, reach_um, Progress.of(progress))
        if isinstance(moved, Volume):
            return moved.data
        return moved.vertices if isinstance(moved, Mesh) else moved.values

    def report(self) -> dict[str, Any]:
        """Return the content of `report.json`."""
        from .brains.result.storage import brain_report

        return brain_report(self)

    def _overlay(self) -> tuple[Grid, Array]:
        from .brains.result.quality import brain_picture, picture_pixel_mm

        pixels = brain_picture(self.volume("moving"), self.volume("fixed"), self.world)
        pixel_um = 1000 * picture_pixel_mm(self.volume("moving"))
        return Grid(pixels.shape[:2], (pixel_um, pixel_um), (0.0, 0.0)), pixels


def register(
    moving: Any,
    fixed: Any,
    settings: Settings | Mapping[str, Any] | None = None,
    *,
    moving_cells: Any = None,
    fixed_cells: Any = None,
    previous: core.Registration | str | PathLike[str] | None = None,
    progress: ProgressLike = None,
    landmarks: str | PathLike[str] | None = None,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    candidate: int | None = None,
    **options: Any,
) -> Registration:
    """Find where `moving` lies in `fixed`, and fit a smooth map between them.

    Parameters
    ----------
    moving, fixed : path, array or Image
        The in-vivo image, movie or stack, and the ex-vivo image or volume. For a side that has no
        image, its cells. Two NIfTI or MGZ volumes are registered as whole brains.
    settings : Settings or dict, optional
        Everything that steers the run.
    moving_cells, fixed_cells : path or array, optional
        The cells that go with each image: a cell file, a label array, or (n, 2) or (n, 3) positions
        in pixels. Without them the built-in detector finds the cells.
    previous : Registration or path, optional
        An earlier result for the same inputs. It passes on what a person decided about matches and
        cells. If three matches (in a stack, four) were placed by hand, they replace the search.
    progress : Progress or callable, optional
        Is told the name of each step and the fraction done, and can cancel the run.
    landmarks : path, optional
        Pairs placed by hand, as BigWarp saves them. They replace the search, and are kept.
    start : (array, array), optional
        Three or more points (in a stack, four) in moving pixels, and roughly where they lie in
        fixed pixels. They replace the search, and do not become matches.
    candidate : int, optional
        Go on from this one of `NoMatchError.candidates`, from 0.
    **options
        Fields of `Settings`, such as ``moving_spacing=0.91`` (µm per pixel), which override
        `settings`. With two brains may go `moving_surface`, `moving_sphere`, `fixed_surface` and
        `fixed_sphere`, each a file or a pair of vertices and faces, and likewise each side's
        `_curvature`, `_depth` and `_labels`.

    Returns
    -------
    Registration
        Its `quality.grade` says how far to trust it. What a person placed or chose is graded like
        any other result, and never refused.

    Raises
    ------
    NoMatchError
        Where no placement is clearly better than chance.
    InputError
        For a file, array or setting that cannot be used.
    """
    anatomy = {name: options.pop(name, None) for name in ANATOMY}
    settings, previous = _as_settings(settings, options), _as_previous(previous)
    given = {"moving_cells": moving_cells, "fixed_cells": fixed_cells}
    given |= {"landmarks": landmarks, "start": start, "candidate": candidate}
    run = Progress.of(progress)
    if are_brains(moving, fixed, anatomy):
        from .brains.register import register_brains

        return Registration._of(register_brains(moving, fixed, anatomy | given, settings, run))
    from .workflows.register import pipeline

    found = pipeline.register(moving, fixed, settings, run, previous=previous, **given)
    return Registration._of(found)


def register_for(
    moving: Path,
    fixed: Path,
    folder: Path,
    settings: Settings,
    progress: Progress,
    overwrite: bool,
    **given: Any,
) -> Registration:
    """Like `into_folder.register_for`, and also for two brains. `given` are further inputs."""
    from .workflows.register import into_folder

    anatomy = {name: given.pop(name, None) for name in ANATOMY}
    if not are_brains(moving, fixed, anatomy):
        arguments = moving, fixed, folder, settings, progress
        return Registration._of(into_folder.register_for(*arguments, overwrite=overwrite, **given))
    given |= anatomy
    with into_folder.claimed(folder, [moving, fixed, *given.values()], overwrite, BRAIN_FILES):
        return register(moving, fixed, settings, progress=progress, **given)


def register_apart(progress: Progress, **arguments: Any) -> tuple[Registration, str]:
    """Run `register` in the worker process. Returns its result, and a sentence on its device."""
    from .workflows.review import worker_process

    return worker_process.call_in_process(partial(_register_here, arguments), progress)


def _register_here(arguments: dict[str, Any], progress: Progress) -> tuple[Registration, str]:
    with progress.step("start"):
        from .methods.nets.devices import gpu_hint

    # The copy has nothing cached, and so is small to send back.
    registration = replace(register(**arguments, progress=progress))
    return registration, f"Device: {registration.device}. {gpu_hint()}".strip()


class UnknownSetting(InputError, TypeError):
    """Also a `TypeError`, as Python's own error for an unknown keyword is."""


def _as_settings(
    given: Settings | Mapping[str, Any] | None, options: Mapping[str, Any]
) -> Settings:
    """`given`, which may be a dict of its fields, with `options` in their place."""
    if isinstance(given, Mapping):
        return _as_settings(None, {**given, **options})
    if not isinstance(given, Settings | None):
        raise InputError(
            f"settings is a {type(given).__name__}; it must be a Settings, or a dict such as "
            "{'moving_spacing': 0.91}. Give cells as moving_cells= and fixed_cells=."
        )
    known = [field.name for field in fields(Settings)]
    for name in options:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean {near[0]}?" if near else "help(Settings) lists them."
            raise UnknownSetting(f"There is no setting {name!r}. {hint}")
    return replace(given or Settings(), **options)


def _as_previous(given: Any) -> core.Registration | None:
    """An earlier result, which may be given as its folder."""
    if isinstance(given, str | PathLike):
        return Registration.load(given)
    if not isinstance(given, core.Registration | None):
        raise InputError(
            f"previous is a {type(given).__name__}; it must be a Registration, or its folder."
        )
    return given
