"""The jobs that a worker runs. They save their results in the batch's folder themselves.

A job stops once its `marker`, a file that lasts as long as its run, is gone.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...inputs.planes import open_source
from ...inputs.prepare import is_volume
from ...inputs.series import Series, open_fixed
from ...inputs.sources import Source
from ...io.failures import reading
from ...io.writing.atomic import atomic_write
from ...methods.search.blocks import blocks_on, in_turn
from ...methods.search.index import Block, VolumeIndex
from ...model import Cancelled, Image, InputError, NeuroregError, NoMatchError, Progress
from .sharing import cluster_engine
from .sites import Site
from .workers import worker_device


def prepare_volume(site: Site, prepared: Path, marker: Path) -> str:
    """Save the blocks of the index of the site's fixed volume, if it is one, in `prepared`.

    It always returns "", since each site's own job meets any fault again, and reports it.
    """
    with suppress(NeuroregError):
        if open_source(site.moving, site.settings.reading("moving")).is_volume:
            # A stack is found by its cells, and has no use for this.
            return ""
    with suppress(NeuroregError), blocks_on(cluster_engine()):
        fixed = open_fixed(site.fixed, site.settings.reading("fixed"))
        for channel, (volume, folder) in enumerate(_volumes(fixed, prepared)):
            index = VolumeIndex(volume)
            missing = [n for n in range(len(index.blocks)) if _load(folder / f"{n}.npz") is None]
            work_for = partial(partial, _prepare_block, site, prepared, channel)
            list(in_turn(work_for, missing, _while_run_lasts(marker)))
    return ""


def _prepare_block(
    site: Site, prepared: Path, channel: int, number: int, progress: Progress
) -> None:
    """Save one block of a channel. It opens the volume itself, so any worker can do it."""
    fixed = open_fixed(site.fixed, site.settings.reading("fixed"))
    volume, folder = list(_volumes(fixed, prepared))[channel]
    block = VolumeIndex(volume).made(number, progress)
    with atomic_write(folder / f"{number}.npz") as temporary:
        np.savez(temporary, contrast=block.contrast, signal=block.signal)


def register_site(
    site: Site,
    folder: Path,
    prepared: Path,
    marker: Path,
    review: Path | None = None,
    overwrite: bool = False,
) -> str:
    """Write the site's result, or its report of no match. Returns the reason for a failure.

    `review` is an earlier result of the site, whose decisions carry over if they still apply.
    """
    from ..register.into_folder import register_for

    progress = _while_run_lasts(marker)
    try:
        progress.update(0.0)
        fixed = open_fixed(site.fixed, site.settings.reading("fixed"), site.fixed_cells)
        if isinstance(fixed, Source):
            fixed.indexes.update(_indexes(fixed, prepared))
        with suppress(NoMatchError), blocks_on(cluster_engine()):
            found = register_for(
                site.moving,
                fixed,
                folder,
                replace(site.settings, device=worker_device(site.settings.device)),
                progress,
                moving_cells=site.moving_cells,
                overwrite=overwrite,
                review=review,
                landmarks=site.landmarks,
                candidate=site.candidate,
            )
            found.save(folder, progress, overwrite=overwrite)
    except NeuroregError as error:
        return str(error)
    return ""


def _while_run_lasts(marker: Path) -> Progress:
    """A `Progress` that cancels the job once `marker` is gone.

    dask cannot stop a job that has started, and the job must not write over a later run's result.
    """

    def check(step: str, fraction: float) -> None:
        if not marker.exists():
            raise Cancelled(
                f"A worker does not see {marker.parent}. Workers must see the inputs and --out "
                "under the same paths as this computer."
            )

    return Progress(check)


def _volumes(fixed: Source | Series, prepared: Path) -> Iterator[tuple[Image, Path]]:
    """Yield each channel of a fixed volume, and the folder of its blocks."""
    if isinstance(fixed, Source) and fixed.pixels and is_volume(fixed.pixels, fixed.reading):
        for side in fixed.sides(Progress()):
            yield side.searched, prepared / f"channel-{side.channel}"


def _indexes(fixed: Source, prepared: Path) -> Iterator[tuple[Image, VolumeIndex]]:
    """Yield each channel that has been prepared, with an index that holds its saved blocks."""
    for volume, folder in _volumes(fixed, prepared):
        if folder.is_dir():
            index = VolumeIndex(volume)
            for number in range(len(index.blocks)):
                if block := _load(folder / f"{number}.npz"):
                    index.keep(number, block)
            yield volume, index


def _load(path: Path) -> Block | None:
    """Load a prepared block. Returns None if its file is absent or damaged."""
    with suppress(InputError), reading(path), np.load(path, allow_pickle=False) as saved:
        return Block(saved["contrast"], float(saved["signal"]))
    return None
