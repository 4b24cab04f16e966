"""The jobs that a worker runs. They save their results in the batch's folder themselves.

A job stops once its `marker`, a file that lasts as long as its run, is gone.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...inputs.planes import open_source
from ...inputs.prepare import is_volume
from ...inputs.series import Series, open_fixed
from ...inputs.sources import Source
from ...io.failures import reading
from ...io.writing.atomic import atomic_write
from ...model import Cancelled, Image, InputError, NeuroregError, NoMatchError, Progress
from .sites import Site
from .workers import worker_device


def prepare_volume(site: Site, prepared: Path, marker: Path) -> str:
    """Save what the search needs of the site's fixed volume, if it is one, in `prepared`.

    It always returns "", since each site's own job meets any fault again, and reports it.
    """
    from ...methods.search.volume import search_volume

    with suppress(NeuroregError):
        if open_source(site.moving, site.settings.reading("moving")).is_volume:
            # A stack is found by its cells, and has no use for this.
            return ""
    with suppress(NeuroregError):
        fixed = open_fixed(site.fixed, site.settings.reading("fixed"))
        for volume, path in _volumes(fixed, prepared):
            if _load(path, volume) is None:
                contrast = search_volume(volume, _while_run_lasts(marker))
                with atomic_write(path) as temporary:
                    np.savez(
                        temporary,
                        data=contrast.data,
                        spacing=contrast.spacing,
                        origin=contrast.origin,
                    )
    return ""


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
        for volume, path in _volumes(fixed, prepared):
            if isinstance(fixed, Source) and (contrast := _load(path, volume)) is not None:
                fixed.contrasts[volume] = contrast
        with suppress(NoMatchError):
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
    """Yield each channel of a fixed volume, and the file that it is prepared in."""
    if isinstance(fixed, Source) and fixed.pixels and is_volume(fixed.pixels, fixed.reading):
        for side in fixed.sides(Progress()):
            yield side.searched, prepared / f"channel-{side.channel}.npz"


def _load(path: Path, volume: Image) -> Image | None:
    """Load a prepared volume. Returns None if its file is absent or damaged."""
    with suppress(InputError), reading(path), np.load(path, allow_pickle=False) as saved:
        return Image(saved["data"], tuple(saved["spacing"]), tuple(saved["origin"]), volume.name)
    return None
