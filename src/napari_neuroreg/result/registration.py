"""A result with the methods that warp by it, save it and open it.

The writers are imported where they run, so that the dock opens without waiting for them.
"""

from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..model import ROLES, Array, Grid, NeuroregError, Progress
from ..model.markers import REGISTRATION_FILE
from ..model.progress import ProgressLike, logging_warnings
from .core.decisions import History, Seen
from .core.provenance import stamped
from .core.result import Result

if TYPE_CHECKING:
    from .files.storage import ResultFormat


@dataclass(frozen=True, eq=False, repr=False)
class Registration(Result):
    """The result of `register`. It never changes: `with_matches` gives an edited one."""

    #: What each folder held when it was read or saved, to tell our decisions from someone else's.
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
        """Resample an image of the moving field onto the fixed pixels, or the other way round.

        A fixed volume comes back as the two-photon microscope saw it, and the moving image goes
        onto the slab. Between two volumes, either goes whole onto the other's pixels.

        Parameters
        ----------
        image : path, array or Image, optional
            Its last axes have its side's shape, (..., y, x) or (..., z, y, x). By default it is the
            image that was matched.
        inverse : bool
            Go from the fixed pixels to the moving ones.
        labels : bool
            Keep values exact, and do not blend them.
        reach_um : float, optional
            For a fixed volume: give a stack that reaches so many µm to either side of the plane.
        progress : Progress or function, optional
            Is told of each step, and collects the warnings.

        Returns
        -------
        ndarray
            It has the other side's shape and the image's type, and is 0 outside the image.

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
        """Return the content of `report.json`.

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

    def to_dataframe(self, include_unsure: bool = False, progress: ProgressLike = None) -> Any:
        """Return the table of `export --format table`: each moving cell beside its partner.

        It has the verdict and probability, each channel's brightness, the columns of both cell
        files, and the genes. Those files are read again, for the cells of the table only.

        Parameters
        ----------
        include_unsure : bool
            Give an `unsure` or `unknown` cell the values of its likeliest partner. By default it
            has none.
        progress : Progress or function, optional
            A `Progress` collects the warnings, which say what was left out. Otherwise they are
            logged.

        Returns
        -------
        pandas.DataFrame
            It has a row for each moving cell. Ids are text.

        Raises
        ------
        InputError
            If a side has no cells, or its cell file is gone or now holds other cells.
        FitError
            If too few matches count for a warp.
        """
        from .files.cell_table import result_table

        with logging_warnings(progress) as run:
            return result_table(self, include_unsure, run).frame()

    def plot(self, ax: Any = None) -> Any:
        """Show the overlay in the moving side's frame, with moving in green and fixed in magenta.

        Of a stack it shows the middle section, and of two brains three cuts.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            They are in µm, with y pointing down.

        Raises
        ------
        FitError
            If too few matches count for a warp.
        """
        from .files.notebook import plot_overlay

        return plot_overlay(*self._overlay(), ax)

    def _repr_html_(self) -> str:
        from .files.notebook import result_html

        overlay = None
        # A result without a warp, or without its pictures, still shows its facts.
        with suppress(NeuroregError):
            overlay = self._overlay()
        return result_html(self, overlay)

    def _overlay(self) -> tuple[Grid, Array]:
        from .views.comparison import compare

        comparison = compare(self)
        return comparison.grid, comparison.picture()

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

        folder, formats = Path(folder), self._formats()
        with logging_warnings(progress) as run:
            saved = save_registration(
                self, folder, run, overwrite=overwrite, history=self.history, formats=formats
            )
        if saved is self:
            return self
        return replace(saved, history={(folder / REGISTRATION_FILE).resolve(): Seen(saved)})

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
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
        result = load_registration(path, cls._formats())
        file = path / REGISTRATION_FILE if path.is_dir() else path
        return cls._of(result, history={file.resolve(): Seen(result)})

    @classmethod
    def _of(cls, result: Result, **changes: Any) -> Self:
        """Return `result` as an instance of this class, with all that it has computed so far."""
        made = cls(**{part.name: getattr(result, part.name) for part in fields(result)} | changes)
        vars(made).update(vars(result) | vars(made))
        return made

    @staticmethod
    def _formats() -> "tuple[ResultFormat, ...]":
        """Return the formats of result that this class knows besides the usual one."""
        return ()


def save_without_outputs(registration: Registration, folder: Path) -> None:
    """Write only the files that `Registration.load` needs."""
    from .files.storage import save_registration

    formats = registration._formats()
    save_registration(replace(registration), folder, Progress(), outputs=False, formats=formats)
