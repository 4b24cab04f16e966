"""Finding the registration that is wrong, where others lead from the same start to the same end.

Every registration of a loop that does not close disagrees with the rest of it equally. The blame
goes to the one with the weakest evidence, if every other of its loop has twice as much.

Each registration is compared with the best other path between its two datasets. They disagree if,
in a quarter of the field, they end over a soma's radius apart (1.5 radii in a volume) and over
three times their expected error. A registration is also to blame if leaving it out, and no other,
closes every loop.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...model import Progress
from .network import Dataset, Edge, Network, along

#: Two ways disagree at a point if they end this many radii apart, in a plane and in a volume,
#: and by this many times their expected error.
_APART_RADII, _APART_ERRORS = {2: 1.0, 3: 1.5}, 3.0
#: A loop is open if they disagree on this share of the points, of which there must be so many.
_OPEN_SHARE, _MIN_POINTS = 0.25, 8
#: The other way must have this many times the evidence.
_CLEAR = 2.0
_MAX_POINTS = 1000


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """A registration that disagrees with the best other way between its two datasets."""

    edge: Edge
    #: The datasets that the other way passes.
    by_way_of: tuple[str, ...]
    #: The median distance between the two, and the share of the field, where they disagree.
    apart_um: float
    share: float
    #: The least evidence of a registration on the other way.
    rival: float
    #: It is the one to blame, and the study does without it.
    wrong: bool = False

    @property
    def message(self) -> str:
        way = f"the way through {', '.join(self.by_way_of)}"
        found = (
            f"{self.apart_um:.0f} µm off {way if self.by_way_of else 'another of the same pair'} "
            f"in {self.share:.0%} of its field"
        )
        if self.wrong:
            return (
                f"The registration {self.edge.name} is wrong: it is {found}. It was left "
                "out. Review it in napari, or register it again."
            )
        return (
            f"The registration {self.edge.name} is {found}, and the evidence does not tell "
            "which registration of that loop is wrong. Review each in napari."
        )


def open_loops(network: Network[Dataset], progress: Progress) -> list[OpenLoop]:
    """Return the wrong registrations, and then those that still disagree without them."""
    wrong: list[OpenLoop] = []
    with progress.step("check loops"):
        while loops := _disagreeing(network, progress):
            culprits = [
                loop for loop in loops if not _disagreeing(network.without([loop.edge]), progress)
            ]
            worst = min(culprits or loops, key=lambda loop: loop.edge.evidence)
            if len(culprits) != 1 and worst.rival < _CLEAR * worst.edge.evidence:
                break
            wrong.append(replace(worst, wrong=True))
            network = network.without([worst.edge])
    return wrong + loops


def _disagreeing(network: Network[Dataset], progress: Progress) -> list[OpenLoop]:
    loops = (_open_loop(network, edge) for edge in progress.each(network.edges))
    return [loop for loop in loops if loop is not None]


def _open_loop(network: Network[Dataset], edge: Edge) -> OpenLoop | None:
    step = edge.forward
    way = network.without([edge]).path(step.source, step.target)
    if way is None:
        return None
    source, target = network.datasets[step.source], network.datasets[step.target]
    points = source.cells.centres if len(source.cells) else source.grid.lattice()
    points = points[:: 1 + len(points) // _MAX_POINTS]
    direct, indirect = along([step], points), along(way, points)
    judged = network.is_sure(indirect, step.target) & np.isfinite(direct.variance)
    limit_um2 = indirect.variance.copy()
    # A registration answers for the part that it trusts; a doubtful one, for all of it.
    trusted = judged & network.is_sure(direct, step.target)
    if trusted.sum() >= _MIN_POINTS and not edge.doubtful:
        judged, limit_um2 = trusted, limit_um2 + direct.variance
    apart_um = np.linalg.norm(direct.points - indirect.points, axis=1)
    least_um = _APART_RADII[target.grid.ndim] * target.radius_um
    off = judged & (apart_um > np.maximum(least_um, _APART_ERRORS * np.sqrt(limit_um2)))
    if off.sum() < max(_OPEN_SHARE * judged.sum(), _MIN_POINTS):
        return None
    others = [e for e in network.edges if any(s is e.forward or s is e.backward for s in way)]
    return OpenLoop(
        edge,
        tuple(network.datasets[passed.target].name for passed in way[:-1]),
        float(np.median(apart_um[off])),
        float(off.sum() / judged.sum()),
        min(other.evidence for other in others),
    )
