"""The odds that two cells are one, from distance, local error, density and likeness.

A fixed cell shows among the moving ones with some probability, scattered about where the warp puts
it. The other moving cells lie at random. The scatter with its tails, both rates and the worth of
likeness are learnt from the two lists by expectation-maximisation. The rates are local, so where
the warp is wrong and few cells pair up, those that do get low odds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from ...geometry.points import neighbour_distance
from ...inputs.cell_drawing import radii_or_usual
from ...model import Array, Cells
from ...model.identities import pair_probabilities
from ..evidence.scatter import FREEDOMS, OVERLAPPING, miss_density, miss_weight, neighbourhoods

#: Candidates for each moving cell, for each coordinate beyond the first.
_CANDIDATES = 6
_ROUNDS = 12
#: Rates are judged from this many cells around, as if that many more were like the whole field.
_NEIGHBOURS, _LIKE_THE_FIELD = 24, 6.0
#: Before any data: the scatter along each axis as a share of a soma's radius, and in depth.
_SCATTER_RADII, _DEPTH_UM = 0.25, 5.0
#: These beliefs, and that likeness tells nothing, each weigh as much as this many pairs.
_PRIOR_PAIRS = 5.0
#: A wider scatter could explain any two lists as partners.
_MAX_SCATTER_RADII = 0.45
#: Cells deeper than this from the surface were not in the recorded plane.
MAX_DEPTH_UM = 40.0
#: A segmenter of stacks splits and merges somata that lie over each other, so misses there have
#: the heavier tails of Student's t with this many degrees of freedom.
_FREEDOM_IN_STACKS = 5.0
#: Likeness partly repeats what distance says, so its say is bounded, in log odds.
_MAX_LIKENESS = 1.5


@dataclass(frozen=True, eq=False)
class Layout:
    """Both lists in the µm of the fixed plane, or for a stack in those of the fixed volume."""

    placed: Array  #: (n, d) where the warp puts each moving cell
    error_um: Array  #: (n,) the root mean square error of the warp there
    fixed: Array  #: (m, d)
    depths: Array | None  #: (m,) how far from the plane each fixed cell lies, in a volume
    radius_um: float  #: of a typical soma
    #: In flat sections, the (d,) step from a fixed cell's stated place to the face of its section.
    half_section: Array | None = None
    #: (n,) the probability that each moving cell falls in a section that was placed.
    covered: Array | float = 1.0

    def candidates(self) -> Array:
        """(n, k): the rows of the fixed cells that each moving one could be."""
        fixed, placed = self.fixed, self.placed
        if self.depths is not None:
            fixed = np.column_stack(
                [fixed, self.depths * _SCATTER_RADII * self.radius_um / _DEPTH_UM]
            )
            placed = np.pad(placed, ((0, 0), (0, 1)))
        if self.half_section is not None:
            along, half_um = _unit(self.half_section)
            kept = min(_MAX_SCATTER_RADII * self.radius_um / half_um, 1)
            fixed, placed = (p - (1 - kept) * np.outer(p @ along, along) for p in (fixed, placed))
        count = min(_CANDIDATES * (fixed.shape[1] - 1), len(fixed))
        return np.asarray(KDTree(fixed).query(placed, np.arange(count) + 1)[1])


def typical_radius_um(cells: Cells) -> float:
    """Of a soma. Bare points that lie closer than usual somata could stand for smaller ones."""
    usual = float(np.median(radii_or_usual(cells)))
    if np.isfinite(cells.radii).any() or len(cells) < 2:
        return usual
    return min(usual, 0.6 * neighbour_distance(cells.centres))


def pair_odds(layout: Layout, candidates: Array, traits: list[Array]) -> Array:
    """(n, k): the odds of each candidate against no partner.

    Each of `traits` is an (n, k) measure that should be higher for true pairs.
    """
    misses = layout.fixed[candidates] - layout.placed[:, None]
    squared, axes = (misses**2).sum(axis=2), misses.shape[2]
    if layout.half_section is not None:
        along, half_um = _unit(layout.half_section)
        beyond_um = np.abs(misses @ along) - half_um
        squared, axes = squared - (misses @ along) ** 2, axes - 1
    depths = np.zeros(len(layout.fixed)) if layout.depths is None else layout.depths
    ndim = layout.fixed.shape[1]
    warp_variance = layout.error_um[:, None] ** 2 / ndim
    expected = (_SCATTER_RADII * layout.radius_um) ** 2 + warp_variance
    widest = (_MAX_SCATTER_RADII * layout.radius_um) ** 2 + warp_variance
    around_moving, density = neighbourhoods(layout.placed, _NEIGHBOURS, layout.radius_um)
    around_fixed, _ = neighbourhoods(layout.fixed, _NEIGHBOURS, layout.radius_um)
    gap = KDTree(layout.placed).query(layout.fixed)[0]
    in_field = gap < 1.5 / np.median(density) ** (1 / ndim)

    freedoms = FREEDOMS if ndim == 2 else (_FREEDOM_IN_STACKS,)
    variance, depth_um, tails = expected, _DEPTH_UM, freedoms[0]
    chances = np.where(squared < 2 * variance, 0.5, 0.0) * (np.arange(squared.shape[1]) == 0)
    covered = np.broadcast_to(layout.covered, len(chances))
    likeness: Array = np.zeros(squared.shape)
    for _ in range(_ROUNDS):
        reach = np.exp(-((depths / depth_um) ** 2) / 2)
        taken = np.bincount(candidates.ravel(), chances.ravel(), len(depths))
        shown = (reach * _local_rate(taken, reach * in_field, around_fixed)).clip(0, 0.97)
        lonely = 1 - covered * _local_rate(chances.sum(axis=1), covered, around_moving).clip(
            0, 0.999
        )
        prior = (shown / (1 - shown))[candidates] * np.exp(likeness) / (lonely * density)[:, None]
        if layout.half_section is not None:
            # A flat section says only that the cell lies between its faces.
            prior = prior * expit(-beyond_um / np.sqrt(variance)) / (2 * half_um)
        options = {}
        for freedom in freedoms:
            # Each is as wide as the other in its middle, so that only their tails are compared.
            wide = variance * (freedom / (freedom + 2)) / (tails / (tails + 2))
            options[freedom] = (
                wide,
                prior * miss_density(squared / wide, wide ** (axes / 2), axes, freedom),
            )
        tails = max(options, key=lambda freedom: np.log1p(options[freedom][1].sum(axis=1)).sum())
        variance, odds = options[tails]

        chances = pair_probabilities(candidates, odds, rounds=15)
        weight = chances.sum() + _PRIOR_PAIRS
        trust = miss_weight(squared / variance, axes, tails)
        ratio = ((chances * trust * squared / expected).sum() / axes + _PRIOR_PAIRS) / weight
        variance = np.minimum(ratio * expected, widest)
        deep = (chances * depths[candidates] ** 2).sum() + _PRIOR_PAIRS * _DEPTH_UM**2
        depth_um = float(np.sqrt(deep / weight))
        likeness = sum((_log_ratio(trait, chances) for trait in traits), np.zeros(squared.shape))
        likeness = likeness.clip(-_MAX_LIKENESS, _MAX_LIKENESS)
    return np.asarray(odds / OVERLAPPING)


def _unit(step: Array) -> tuple[Array, float]:
    return step / np.linalg.norm(step), float(np.linalg.norm(step))


def _local_rate(hits: Array, tries: Array, neighbours: Array) -> Array:
    overall = (hits.sum() + 1) / (tries.sum() + 2)
    nearby = hits[neighbours].sum(axis=1) + _LIKE_THE_FIELD * overall
    return np.asarray(nearby / (tries[neighbours].sum(axis=1) + _LIKE_THE_FIELD))


def _log_ratio(trait: Array, chances: Array) -> Array:
    """How much likelier each value is among true pairs than among false, as two Gaussians."""
    false = np.average(trait, weights=1 - chances + 1e-9)
    true = ((chances * trait).sum() + _PRIOR_PAIRS * false) / (chances.sum() + _PRIOR_PAIRS)
    return np.asarray(max(true - false, 0) / (trait.var() + 1e-6) * (trait - (true + false) / 2))
