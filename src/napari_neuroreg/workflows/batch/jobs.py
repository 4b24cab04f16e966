"""What a worker does. Results go to the batch's folder, so a worker holds nothing of value.

A job stops once its `permit`, a file that lasts as long as its run, is gone.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...inputs.prepare import is_volume
from ...inputs.sources import Source
from ...io.failures import reading
from ...io.writing.atomic import atomic_write
from ...model import Cancelled, Image, InputError, NeuroregError, NoMatchError, Progress
from .cluster import worker_device
from .sites import Site


def prepare_volume(site: Site, prepared: Path, permit: Path) -> str:
    """Save what the search needs of the site's fixed volume, if it is one, in `prepared`.

    A fault is left for each site's own job to meet and name, so the result is always empty.
    """
    from ...methods.search.volume import search_volume

    with suppress(NeuroregError):
        if Source.open(site.moving, site.settings.reading("moving")).is_volume:
            # A stack is found by its cells, and has no use for this.
            return ""
    with suppress(NeuroregError):
        fixed = Source.open(site.fixed, site.settings.reading("fixed"))
        for volume, path in _volumes(fixed, prepared):
            if _load(path, volume) is None:
                contrast = search_volume(volume, _while_permitted(permit))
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
    permit: Path,
    review: Path | None = None,
    overwrite: bool = False,
) -> str:
    """Write the site's result, or its report of no match. Gives the reason if neither can be.

    `review` is an earlier result of the site, whose decisions carry over if they still apply.
    """
    from ...methods.search.volume import prepared_volumes
    from ..register.into_folder import register_for

    progress = _while_permitted(permit)
    try:
        progress.update(0.0)
        fixed = Source.open(site.fixed, site.settings.reading("fixed"), site.fixed_cells)
        for volume, path in _volumes(fixed, prepared):
            if (contrast := _load(path, volume)) is not None:
                prepared_volumes[volume] = contrast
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


def _while_permitted(permit: Path) -> Progress:
    """dask cannot stop a job that has started, and it must not write over a later run's result."""

    def check(step: str, fraction: float) -> None:
        if not permit.exists():
            raise Cancelled(
                f"A worker does not see {permit.parent}. Workers must see the inputs and --out "
                "under the same paths as this computer."
            )

    return Progress(check)


def _volumes(fixed: Source, prepared: Path) -> Iterator[tuple[Image, Path]]:
    """Each channel of a fixed volume, and the file that it is prepared in."""
    if fixed.pixels is not None and is_volume(fixed.pixels, fixed.reading):
        for side in fixed.sides(Progress()):
            yield side.searched, prepared / f"channel-{side.channel}.npz"


def _load(path: Path, volume: Image) -> Image | None:
    """None for a file that is absent or damaged: the volume is then simply read again."""
    with suppress(InputError), reading(path), np.load(path, allow_pickle=False) as saved:
        return Image(saved["data"], tuple(saved["spacing"]), tuple(saved["origin"]), volume.name)
    return None
