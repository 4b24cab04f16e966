"""Training examples from registrations that a person has curated.

A registration's fit is taken as the truth within 50 µm of the matches that count, and rejected
matches are taught as wrong. Each registration gives 50 examples, and there are at least 100 in all.
They vary in:

- rotation, mirroring and zoom, with a pose that is tens of µm off;
- the projection, of all, a half, a quarter or a tenth of the frames, if the movie is still in
  place;
- the slab, from 0.5 to 2 times the registration's thickness, if the volume is still in place;
- noise, blur and gamma, for a side that has no other projections.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ...geometry.slab import project_stack
from ...inputs.sources import Source
from ...model import Array, Image, InputError, Progress, State
from ...result.core.provenance import require_unchanged
from ...result.files.storage import reopen_volume
from ...result.registration import Registration
from .examples import GRID, Example, degraded, misplaced, posed_example, random_view

#: The fit is taken as the truth only this near to a match that counts.
KNOWN_UM = 50.0
MIN_MATCHES = 12
#: This share of the registrations is held out; of fewer than four, this share of each field.
HELD_OUT = 0.25
#: Other projections: shares of a movie's frames, and multiples of a slab's thickness.
DURATIONS = (0.5, 0.25, 0.1)
THICKNESSES = (0.5, 0.75, 1.5, 2.0)
#: The share of the planes without other projections that get noise and blur instead.
DEGRADED = 0.5


@dataclass(frozen=True, eq=False)
class Site:
    """One registration, or the part of its field that lies near `anchors`."""

    registration: Registration
    #: The plane that was matched comes first, then its other projections.
    movings: list[Image]
    fixeds: list[Image]
    #: (n, 2) the moving ends of the matches that count.
    anchors: Array
    #: Which of (..., 2) moving points may be used.
    allowed: Callable[[Array], Array] = lambda points: np.ones(points.shape[:-1], bool)

    def example(self, rng: np.random.Generator, augment: bool) -> Example:
        """A square around a random match, at a random angle, and posed as badly as by a search."""
        moving, fixed = (
            _variant(rng, planes) if augment else planes[0]
            for planes in (self.movings, self.fixeds)
        )
        low, high = moving.grid.bounds
        inset = np.minimum(GRID.size_um / 3, (high - low) / 2)
        view = random_view(
            rng, np.minimum(np.maximum(rng.choice(self.anchors), low + inset), high - inset)
        )
        registration = self.registration
        guess = misplaced(rng, registration.planar, view)
        example = posed_example(moving, fixed, self._truth, view, guess)
        matches = registration.matches
        rejected = matches[(matches.state == State.REJECTED.value) & self.allowed(matches.moving)]
        ends = view.inverse(rejected.moving), guess.inverse(registration.flatten(rejected.fixed))
        pixels = GRID.to_pixels(np.stack(ends, 1))
        shown = GRID.contains(np.stack(ends, 1)).all(1)
        return replace(example, rejected=pixels[shown].astype(np.float32))

    def part(self, allowed: Callable[[Array], Array]) -> "Site":
        return replace(self, anchors=self.anchors[allowed(self.anchors)], allowed=allowed)

    def _truth(self, points: Array) -> Array:
        known = (KDTree(self.anchors).query(points)[0] < KNOWN_UM) & self.allowed(points)
        return np.where(known[..., None], self.registration.planar(points), np.nan)


def open_site(registration: Registration, progress: Progress) -> Site:
    """Raises `InputError` for a registration that cannot teach anything."""
    name, matches = registration.moving.name, registration.matches
    moving, fixed = registration.moving.image, registration.fixed.image
    if not registration.kind.trains_matcher:
        raise InputError(f"{name} is a stack, and the matcher learns only from planes.")
    if moving is None or fixed is None:
        raise InputError(
            f"The registration of {name} lacks an image on one side, so it cannot train the image "
            "matcher. Give the whole result folder of a registration of two images."
        )
    if matches.kept.sum() < MIN_MATCHES or not registration.fitted:
        raise InputError(
            f"The registration of {name} has {matches.kept.sum()} matches that count. Training "
            f"needs at least {MIN_MATCHES}, spread over the field; add some in napari."
        )
    planes = [moving], [fixed]
    for found, others, what in zip(
        planes, (_durations, _thicknesses), ("durations", "slab thicknesses"), strict=True
    ):
        try:
            found += others(registration, progress)
        except InputError as error:
            progress.warn(f"Training on {name} goes without other {what}. {error}")
    return Site(registration, *planes, matches.moving[matches.kept])


def split(sites: Sequence[Site]) -> tuple[list[Site], list[Site]]:
    """The sites to learn from, and those to be scored on; no place is in both."""
    held = int(len(sites) * HELD_OUT)
    if held:
        return list(sites[:-held]), list(sites[-held:])
    training, held_out = zip(*map(_cut, sites), strict=True)
    return list(training), list(held_out)


def _cut(site: Site) -> tuple[Site, Site]:
    axis = np.ptp(site.anchors, axis=0).argmax()
    # Between distinct positions, so that both parts hold a match.
    border = np.quantile(np.unique(site.anchors[:, axis]), 1 - HELD_OUT)
    return site.part(lambda p: p[..., axis] < border), site.part(lambda p: p[..., axis] >= border)


def _variant(rng: np.random.Generator, planes: list[Image]) -> Image:
    if len(planes) == 1 and rng.random() < DEGRADED:
        return degraded(rng, planes[0])
    return planes[rng.integers(len(planes))]


def _durations(registration: Registration, progress: Progress) -> list[Image]:
    """Projections of shorter stretches of the movie, if the moving input is one."""
    side, reading = registration.moving, registration.settings.reading("moving")
    if side.path is None or side.image is None:
        return []
    require_unchanged(side)
    recording = Source.open(side.path, reading).recording
    times, _, depths = recording.data.shape[:3]
    # A moving stack without a time axis is a movie, unless one of its planes was picked.
    count = depths if times == 1 and reading.plane is None else times
    start, stop = reading.frames or (0, count)
    stop, planes = min(stop, count), []
    for share in DURATIONS:
        length = int(share * (stop - start))
        if length < 2:
            continue
        # With motion correction, each stretch settles on its own position; near the middle of the
        # movie that is closest to the position of the whole.
        first = (start + stop - length) // 2
        source = Source.open(recording, replace(reading, frames=(first, first + length)))
        plane = source.side(side.channel, progress.fresh()).searched
        if plane.grid.shape != side.image.grid.shape:
            raise InputError(f"{side.path} has changed since it was registered.")
        planes.append(replace(side.image, data=plane.data))
    return planes


def _thicknesses(registration: Registration, progress: Progress) -> list[Image]:
    """Thinner and thicker slabs along the same surface, if the fixed input is a volume."""
    slab, volume = registration.slab, reopen_volume(registration).fixed.volume
    if slab is None or volume is None:
        return []
    stack = slab.stack(volume, max(THICKNESSES) * slab.thickness_um / 2, progress)
    return [project_stack(stack, 0.0, share * slab.thickness_um) for share in THICKNESSES]
