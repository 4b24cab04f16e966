"""The channels of a registration's two sides, each as the plane that is looked at."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...geometry.slab import Slab
from ...model import Image, InputError, Progress, Recording, Role, Side
from ...result.core.provenance import require_unchanged
from ...result.registration import Registration
from ...result.views.planes import Planes


class Channels:
    """Reads on first use, so call it in a worker. It serves for as long as a run's images do.

    `recordings` are the inputs that came from no file, or were read in a way of their own.
    """

    def __init__(self, registration: Registration, recordings: Mapping[Role, Recording]) -> None:
        self._registration, self._recordings = registration, recordings
        self._reopened: Registration | None = None
        self._all: dict[Role, tuple[str, dict[str, Image]]] = {}
        self._projected = lru_cache(maxsize=4)(Slab.project)

    @property
    def in_memory(self) -> bool:
        """Whether the channels of both sides have been read, and are quick to sample."""
        images = (image for _, others in self._all.values() for image in others.values())
        return len(self._all) == 2 and all(isinstance(image.data, np.ndarray) for image in images)

    def volume(self, role: Role) -> Image:
        """The matched channel at full resolution. Raises `InputError` if its file has gone."""
        from ...result.files.storage import reopen_volume

        self._reopened = self._reopened or reopen_volume(self._registration)
        side: Side = getattr(self._reopened, role)
        return side.searched

    def matched(self, registration: Registration, role: Role, planes: Planes) -> Image:
        """The plane of the channel that was matched, after the edits in `registration`."""
        from ...inputs.cell_drawing import draw_outlines

        side: Side = getattr(registration, role)
        slab = planes.slabs.get(role)
        if slab is None or slab is registration.slab:
            return side.matched
        if role == "fixed" and planes.depth.section is not None and not side.cells_only:
            with suppress(InputError):
                return slab.project(self.volume(role))
        if side.matched.ndim == 3:
            return slab.project(side.matched)
        if side.cells_only and side.cells is not None:
            return draw_outlines(side.cells, side.name, slab)
        return slab.project(self.volume(role))

    def others(self, role: Role, planes: Planes, progress: Progress) -> dict[str, Image]:
        """The plane of each other channel, by name; none where the input has gone."""
        images, slab = self.read(role, progress)[1], planes.slabs.get(role)
        return {
            name: images[name] if slab is None else self._projected(slab, images[name])
            for name in progress.each(list(images))
        }

    def read(self, role: Role, progress: Progress) -> tuple[str, dict[str, Image]]:
        """The name of the matched channel, empty if it is the only one, and the other channels."""
        if role not in self._all:
            found: tuple[str, dict[str, Image]] = "", {}
            with suppress(InputError):
                found = self._read(role, progress)
            self._all[role] = found
        return self._all[role]

    def _read(self, role: Role, progress: Progress) -> tuple[str, dict[str, Image]]:
        from ...inputs.planes import open_again

        side: Side = getattr(self._registration, role)
        if side.part_name == "section":
            return self._of_sections(side, progress)
        given = self._recordings.get(role, side.path)
        if given is None or side.channel is None:
            return "", {}
        if role not in self._recordings:
            require_unchanged(side)
        source, images = open_again(given, self._registration.settings.reading(role), side), {}
        names = _channel_names(source.recording)
        if len(names) < 2 or side.channel >= len(names):
            return "", {}
        for channel, name in enumerate(names):
            # A blank channel is left out.
            with suppress(InputError):
                other = None if channel == side.channel else source.side(channel, progress)
                if other is not None and other.grid.shape == side.grid.shape:
                    shift = np.subtract(side.grid.origin, other.grid.origin)
                    images[name] = other.searched.moved(shift=shift)
        return names[side.channel], images

    def _of_sections(self, side: Side, progress: Progress) -> tuple[str, dict[str, Image]]:
        from ...inputs.series import open_series
        from ...result.apply.sections import reopened_sections

        if side.path is None or side.channel is None:
            return "", {}
        reading = self._registration.settings.reading("fixed")
        series = open_series(side.path, reading, reading.section_um)
        names = _channel_names(series.source(series.numbers[0]).recording)
        others = [channel for channel in range(len(names)) if channel != side.channel]
        return names[side.channel] * bool(others), {
            names[channel]: reopened_sections(replace(side, channel=channel), reading)
            for channel in progress.each(others)
        }


def _channel_names(recording: Recording) -> list[str]:
    labels = recording.channel_labels
    return [f"{n} ({c})" if labels.count(n) > 1 else n for c, n in enumerate(labels)]
