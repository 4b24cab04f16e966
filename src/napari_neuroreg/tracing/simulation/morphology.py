"""The shapes of single neurons, as trees with radii."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from ...model import Array
from ..arbor import AXON, DENDRITE, SOMA, Arbor

STEP_UM = 0.5
#: No axon grows more nodes than this.
_MAX_NODES = 6000


def drift(rng: np.random.Generator, shape: tuple[int, ...], steps: float) -> Array:
    """Standard normal noise that changes over about `steps` rows."""
    keep = np.exp(-1 / steps)
    noise = rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - keep**2)
    return np.asarray(lfilter([1], [1, -keep], noise, axis=0))


@dataclass
class _Growth:
    """A tree that grows by branches, each of which ends where it leaves `bounds`."""

    rng: np.random.Generator
    bounds: Array
    #: Scales each turn's z, y and x: arbors spread more along a layer than across it.
    flat: Array
    #: How far the course strays in a µm, and how much a neurite zigzags about it.
    curl: float
    zigzag: float
    points: list[Array] = field(default_factory=list)
    radii: list[float] = field(default_factory=list)
    parents: list[int] = field(default_factory=lambda: [-1])

    def branch(self, parent: int, heading: Array, radii: Array) -> tuple[range, Array]:
        """Add a node for each radius; gives their rows, and the course at each."""
        shape = (len(radii), 3)
        turns = self.rng.normal(0, self.curl * np.sqrt(STEP_UM), shape) * self.flat
        course = _unit(_unit(heading) + turns.cumsum(0))
        steps = _unit(course + self.zigzag * drift(self.rng, shape, 4) * self.flat) * STEP_UM
        path = self.points[parent] + steps.cumsum(0)
        inside = np.all((path >= self.bounds[0]) & (path <= self.bounds[1]), axis=1)
        count = int(np.cumprod(inside).sum())
        rows = range(len(self.points), len(self.points) + count)
        self.points.extend(path[:count])
        self.radii.extend(radii[:count])
        self.parents.extend([parent, *rows][:count])
        return rows, course[:count]

    def aside(self, heading: Array) -> Array:
        """A random unit vector across `heading`."""
        guess = self.rng.normal(size=3) * self.flat
        return _unit(guess - heading * (guess @ heading))

    def arbor(self, root_kind: int, kind: int) -> Arbor:
        kinds = np.array([root_kind] + [kind] * (len(self.points) - 1))
        return Arbor(np.array(self.points), np.array(self.radii), np.array(self.parents), kinds)


def grow_dendrites(rng: np.random.Generator, centre: Array, bounds: Array, flat: float) -> Arbor:
    """A soma with tapering dendrites that fork up to three times. `flat` below 1 squeezes z."""
    soma_um, calibre = rng.uniform(4.5, 8.5), rng.uniform(0.5, 1.3)
    squeeze = np.array([flat, 1, 1])
    tree = _Growth(rng, bounds, squeeze, rng.uniform(0.03, 0.1), rng.uniform(0.05, 0.35))
    tree.points.append(centre)
    tree.radii.append(soma_um)
    stems, beading = int(rng.integers(3, 8)), rng.uniform(0.03, 0.25)
    angles = (np.arange(stems) + rng.uniform(-0.3, 0.3, stems) + rng.random()) * 2 * np.pi / stems
    headings = np.column_stack([rng.normal(0, 0.8 * flat, stems), np.sin(angles), np.cos(angles)])
    waiting = deque((0, heading, calibre * rng.uniform(0.6, 1.4), 0) for heading in headings)
    while waiting:
        parent, heading, radius, order = waiting.popleft()
        length = rng.uniform(8, 28) + soma_um if order == 0 else rng.uniform(15, 55)
        along = np.arange(0, length, STEP_UM)
        radii = radius * (1 - 0.2 * along / length) * np.exp(beading * drift(rng, along.shape, 4))
        if order == 0:
            radii += 0.3 * soma_um * np.exp(-np.maximum(along - 0.8 * soma_um, 0) / 2.5)
        rows, course = tree.branch(parent, heading, radii)
        if len(rows) == len(along) and order < 3 and rng.random() < 0.9 - 0.25 * order:
            aside = tree.aside(course[-1])
            for side in (-1, 1):
                turned = course[-1] + side * np.tan(np.radians(rng.uniform(10, 48))) * aside
                thinner = max(radius * rng.uniform(0.55, 0.85), 0.2)
                waiting.append((rows[-1], turned, thinner, order + 1))
    return tree.arbor(SOMA, DENDRITE)


def grow_axon(
    rng: np.random.Generator, start: Array, heading: Array, bounds: Array, flat: float
) -> Arbor:
    """A winding trunk with side branches at any angle, thin necks and swollen boutons."""
    tree = _Growth(
        rng, bounds, np.array([flat, 1, 1]), rng.uniform(0.04, 0.12), rng.uniform(0.1, 0.6)
    )
    calibre, bouton_um = np.exp(rng.uniform(np.log(0.2), np.log(1.5))), rng.uniform(0.4, 1.5)
    fork_every_um, twig_um = np.exp(rng.uniform(np.log(6), np.log(50))), rng.uniform(4, 16)
    bouton_every_um = rng.uniform(6, 40)
    tree.points.append(start)
    tree.radii.append(calibre)
    waiting = deque([(0, heading, calibre, float(np.linalg.norm(np.ptp(bounds, axis=0))), 0)])
    while waiting and len(tree.points) < _MAX_NODES:
        parent, heading, radius, length, order = waiting.popleft()
        along = np.arange(0, length, STEP_UM)
        radii = radius * np.exp(0.22 * drift(rng, along.shape, 6))
        swellings = along[rng.random(len(along)) < STEP_UM / bouton_every_um / (1 if order else 3)]
        for place in [*swellings, *([length - 0.7] if rng.random() < 0.7 else [])]:
            size = bouton_um * rng.uniform(0.5, 1.2)
            radii = np.maximum(radii, size * np.exp(-(((along - place) / (1.4 * size)) ** 2)))
        rows, course = tree.branch(parent, heading, radii)
        forks = rng.random(len(rows)) < STEP_UM / (fork_every_um * (1 + 0.5 * order))
        for fork in np.flatnonzero(forks & (order < 3)):
            turned = tree.aside(course[fork]) + rng.uniform(-0.3, 1) * course[fork]
            thinner = max(radius * rng.uniform(0.3, 0.85), 0.12)
            reach = 2.5 + rng.exponential(twig_um / (1 + order))
            waiting.append((rows[fork], turned, thinner, reach, order + 1))
    return tree.arbor(AXON, AXON)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
