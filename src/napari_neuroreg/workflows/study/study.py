"""The public face of a study: `link`, and the `Study` that it gives."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...geometry.transforms import Transform
from ...model import Array, InputError, Progress
from ...model.progress import ProgressLike, logging_warnings
from . import tables
from .carrying import Route
from .folder import link_into, open_study, save_study
from .linked import Linked
from .page import notebook_html
from .pairs import Given, is_list


class Study:
    """Datasets whose cells are linked into neurons. It is made by `link`, and never changes.

    Each table is a dict of columns, as in the CSV file of the same name, and goes straight into
    `pandas.DataFrame`. A dataset is called by its name in `datasets`.
    """

    def __init__(self, linked: Linked) -> None:
        self._linked = linked

    def __repr__(self) -> str:
        return f"<Study of {len(self.datasets)} datasets: {len(self._linked.found):,} neurons>"

    def _repr_html_(self) -> str:
        return notebook_html(self._linked)

    @classmethod
    def load(cls, folder: str | PathLike[str], progress: ProgressLike = None) -> "Study":
        """Open a saved study. It is linked anew from its results, with any review made since.

        Parameters
        ----------
        folder : path
            The `--out` folder of `neuroreg link`, or its `study.json`.
        progress : Progress or function, optional
            Hears of each step.

        Raises
        ------
        InputError
            If the folder holds no study, or one of its results is gone or is now of other data.
        """
        return cls(open_study(Path(folder), Progress.of(progress)))

    @property
    def datasets(self) -> tuple[str, ...]:
        """Each dataset's name: that of its file, made unique where needed."""
        return tuple(dataset.name for dataset in self._linked.network.datasets)

    @property
    def links(self) -> dict[str, list[Any]]:
        """`neuron`, `dataset`, `cell_id` and `probability`, with a row for each cell."""
        return tables.links_table(self._linked)

    @property
    def neurons(self) -> dict[str, list[Any]]:
        """A row for each neuron: its ids, brightness and verdicts. It reads the images once."""
        return tables.neurons_table(self._linked, self._linked.gathered.brightness(Progress()))

    @property
    def conflicts(self) -> dict[str, list[Any]]:
        """A row for each wrong registration, and for each pair that other paths contradict."""
        return tables.conflicts_table(self._linked)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What must be known before relying on the tables, a sentence each."""
        return (*self._linked.warnings, *self._linked.gathered.unmeasured)

    def to_dataframe(self, include_unsure: bool = False, progress: ProgressLike = None) -> Any:
        """Return the table of `export --format table`: `neurons`, with each dataset's own columns.

        Parameters
        ----------
        include_unsure : bool
            Give a neuron the values of a dataset in which it is `unsure`. By default it has only
            its id there.
        progress : Progress or function, optional
            A `Progress` collects the warnings, which say what was left out. Otherwise they are
            logged.

        Returns
        -------
        pandas.DataFrame
            It has a row for each neuron. Ids are text.

        Raises
        ------
        InputError
            If a cell file is gone, or now holds other cells.
        """
        from .exports import study_table

        with logging_warnings(progress) as run:
            return study_table(self._linked, include_unsure, run).frame()

    def confirm(self, cells: Mapping[str, object]) -> "Study":
        """The study in which these cells are one neuron.

        Parameters
        ----------
        cells : dict
            A cell's id for each of some datasets. One cell alone is in no other dataset.

        Raises
        ------
        InputError
            For a dataset or a cell that the study does not have.
        """
        return Study(self._linked.confirming(self._cells(cells)))

    def split(self, cells: Mapping[str, object]) -> "Study":
        """The study in which these cells are not the neuron that their other cells are.

        Parameters
        ----------
        cells : dict
            The id of each cell to split off, by dataset.

        Raises
        ------
        InputError
            For a dataset or a cell that the study does not have, or if no cell would be left.
        """
        return Study(self._linked.splitting(self._cells(cells)))

    def transform(self, source: str, target: str) -> Transform:
        """The chain of warps from the µm of one dataset to those of another.

        Parameters
        ----------
        source, target : str
            The names of the two datasets.

        Raises
        ------
        InputError
            For a name that the study does not have.
        """
        return Route.between(self._linked.network, source, target).transform

    def map_points(self, pixels: ArrayLike, source: str, target: str) -> Array:
        """Positions in one dataset as pixels of another.

        Parameters
        ----------
        pixels : (n, 2) or (n, 3) array
            (z,) y, x in the pixels of `source`.
        source, target : str
            The names of the two datasets.

        Raises
        ------
        InputError
            For a name that the study does not have, or points of another shape.
        """
        return Route.between(self._linked.network, source, target).map_points(pixels)

    def expected_error_um(self, pixels: ArrayLike, source: str, target: str) -> Array:
        """How far off `map_points` is expected to be, in the target's µm.

        The errors of the warps on the way add in quadrature. The result is infinite for a point
        that leaves the registered fields.

        Parameters
        ----------
        pixels, source, target
            As for `map_points`, which also says what is raised.
        """
        return Route.between(self._linked.network, source, target).expected_error_um(pixels)

    def warp(
        self,
        image: Any,
        source: str,
        target: str,
        labels: bool = False,
        progress: ProgressLike = None,
    ) -> Array:
        """An image of one dataset on the pixels of another, resampled once; 0 outside it.

        Parameters
        ----------
        image : path or array
            It ends in the shape of `source`. Leading axes, such as frames, are kept.
        source, target : str
            The names of the two datasets.
        labels : bool
            Keep values exact, and do not blend them.
        progress : Progress or function, optional
            Can cancel the work.

        Raises
        ------
        InputError
            For an unknown name, an image of another shape, or a result too large for memory.
        """
        route = Route.between(self._linked.network, source, target)
        return route.warp_array(image, labels, Progress.of(progress))

    def save(
        self, folder: str | PathLike[str], overwrite: bool = False, progress: ProgressLike = None
    ) -> None:
        """Write the tables, the page and the decisions, as `neuroreg link` does.

        Parameters
        ----------
        folder : path
            Decisions that were saved there meanwhile are taken over. If any contradict these, the
            folder's decisions are first kept in `decisions-earlier-N.json`.
        overwrite : bool
            Replace files of the same names that NeuroReg did not write; never an input.
        progress : Progress or function, optional
            Hears of each step, and of images that could not be measured.

        Raises
        ------
        InputError
            If the folder cannot be written, or holds someone else's files of the same names.
        """
        save_study(self._linked, Path(folder), overwrite, Progress.of(progress))

    def _cells(self, cells: Mapping[str, object]) -> list[int]:
        network, numbers = self._linked.network, []
        for name, cell in cells.items():
            index = network.index(name)
            dataset = network.datasets[index]
            if (
                row := dataset.cells.rows.get(str(cell), dataset.duplicates.get(str(cell)))
            ) is None:
                raise InputError(f"{name} has no cell {str(cell)!r} in the study.")
            numbers.append(int(network.starts[index] + row))
        if not numbers:
            raise InputError("No cell was given. Give a cell's id for each of some datasets.")
        return numbers


def link(
    results: Given | Iterable[Given],
    out: str | PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: ProgressLike = None,
) -> Study:
    """Say which cells of several registered datasets are one neuron.

    Parameters
    ----------
    results : Registration, path, or a list of them
        Registrations, their folders, or the folder of a batch. The datasets that they share are
        found by the content of their files. It may instead be one table that lists datasets, as
        for `neuroreg link`. Their pairs are then registered first, in `out`.
    out : path, optional
        Save the study there, keeping the decisions that were made in that folder.
    overwrite : bool
        Replace files in `out` that NeuroReg did not write; never an input.
    progress : Progress or function, optional
        Hears of each step, and can cancel the work.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        For a result that cannot be read, datasets that no registration connects, or an image that
        was used with two different cell files.
    """
    folder = None if out is None else Path(out)
    run = Progress.of(progress)
    if not (isinstance(results, str | PathLike) and is_list(Path(results))):
        return Study(link_into(results, folder, {}, overwrite, run))
    if folder is None:
        raise InputError(f"To link the list {results}, give `out`, the folder for its results.")
    from .plan import link_list

    return Study(link_list(Path(results), folder, run, overwrite=overwrite)[0])
