"""The inner loops of `patches.py`, compiled by Numba. They judge millions of placements a second.

A placement has two Kalman filters of four weights each: a complex one across the direction from
which the target is seen, and a real one along it. Their covariances depend only on the mirroring
and on which cells had partners. Placements that are alike in that are of one *kind*, and share
them.

A step of the beam is given as `chosen`: for each new placement twice its parent's row, plus 1 if
the cell had a partner. No loop slices an array, as Numba would count a reference each time.
"""

from typing import NamedTuple

import numba
import numpy as np

from ...model import Array
from .lookup import Voxels

#: Scores are ranked in so many bins below the best, each of this width.
_BINS, _BIN = 1024, 0.03
_NEVER = np.float32(-1e4)

compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


class Filter(NamedTuple):
    """One of the two filters of a patch of n cells."""

    #: (n, 4) what the weights multiply at each cell.
    terms: Array
    #: (n,) the variance of each one's partner about the true map, along an axis.
    noise: Array
    #: (2, 4, 4) the prior covariances of the upright placements and of the mirrored ones.
    covariance: Array


class Start(NamedTuple):
    """The h placements that the search begins with. The second half are mirrored."""

    #: (h, 2) the target cells that the first two cells of the patch are laid on, and (h,) the log
    #: odds of that.
    bases: Array
    score: Array
    #: (h, 4) the prior weights of the filter across, and of the one along.
    turns: Array
    tilts: Array


class Beam(NamedTuple):
    """How the placements of a patch of n cells are judged, and how many are kept."""

    #: (n,) how many placements go on from each cell.
    widths: Array
    #: (levels, 2) at each level of density, the log probabilities of no partner and of one.
    log_shares: Array
    #: A map that squeezes any direction to less than this would lay many cells on each of a few.
    least_scale: float


@compiled
def best_placement(
    start: Start, beam: Beam, across: Filter, along: Filter, target: Voxels
) -> tuple[float, Array, Array, Array]:
    """Its score, the (n,) partner of each cell or -1, and the (4,) weights of each filter."""
    (bases, score, turns, tilts), (widths, log_shares, least_scale) = start, beam
    wide, deep, count = across.covariance, along.covariance, len(score)
    places, depths, log_density = target.across, target.depth, target.log_density
    # Each step of each placement is kept, as the step before it and the partner that it took.
    history, first = np.empty((widths.sum(), 2), np.int32), 0
    kinds, solid = np.empty(count, np.int32), np.float32(target.solid)
    for row in range(count):
        kinds[row], history[row, 0], history[row, 1] = 2 * row // count, row, bases[row, 0]

    for cell in range(1, len(widths)):
        wide_lever, sharp = _predicted(wide, across.terms[cell], across.noise[cell], np.float32(1))
        deep_lever, thin = _predicted(deep, along.terms[cell], along.noise[cell], solid)
        peaks = np.empty(len(sharp), np.float32)
        for kind in range(len(sharp)):
            height = np.sqrt(thin[kind] / np.float32(2 * np.pi)) if solid else np.float32(1)
            peaks[kind] = np.log(height * sharp[kind] / np.float32(2 * np.pi))
        aside, above = _placed(turns, across.terms[cell]), _placed(tilts, along.terms[cell])
        nearest, levels = _looked_up(aside, above, target)
        options = np.empty(2 * count, np.float32)
        for row in range(count):
            partner = nearest[row] = bases[row, 1] if cell == 1 else nearest[row]
            miss = aside[row] = places[partner] - aside[row]
            rise = above[row] = depths[partner] - above[row]
            kind, level = kinds[row], levels[row]
            squared = _squared(miss) * sharp[kind] + rise * rise * thin[kind]
            gain = peaks[kind] - log_density[partner] - np.float32(0.5) * squared
            gain = _NEVER if partner == history[first + row, 1] else gain + log_shares[level, 1]
            # The base's second cell has its partner, and the score allows for that already.
            options[2 * row] = _NEVER if cell == 1 else score[row] + log_shares[level, 0]
            options[2 * row + 1] = score[row] if cell == 1 else score[row] + gain

        chosen = highest(options, widths[cell])
        turns = _moved(turns, chosen, kinds, aside, wide_lever, sharp)
        tilts = _moved(tilts, chosen, kinds, above, deep_lever, thin)
        kinds, steps = _branched(chosen, kinds, len(sharp))
        wide = _narrowed(wide, steps, wide_lever, sharp)
        deep = _narrowed(deep, steps, deep_lever, thin)
        score = np.empty(len(chosen), np.float32)
        for row in range(len(chosen)):
            parent, hit = chosen[row] >> 1, chosen[row] & 1
            history[first + count + row, 0] = first + parent
            history[first + count + row, 1] = nearest[parent] * hit + hit - 1
            score[row] = options[chosen[row]]
        for row in range(len(chosen) if cell % 4 == 0 else 0):
            turn, squeeze = np.sqrt(_squared(turns[row, 1])), np.sqrt(_squared(turns[row, 2]))
            score[row] = _NEVER if abs(turn - squeeze) < least_scale else score[row]
        first, count = first + count, len(chosen)

    best = 0
    for row in range(count):
        best = row if score[row] > score[best] else best
    partners, step = np.empty(len(widths), np.int32), first + best
    for cell in range(len(partners) - 1, -1, -1):
        step, partners[cell] = history[step, 0], history[step, 1]
    return score[best], partners, turns[best], tilts[best]


@compiled
def highest(scores: Array, count: int) -> Array:
    """The rows of the `count` highest scores, to within a bin, in their own order."""
    best = _NEVER
    for row in range(0, len(scores), 1 if len(scores) < _BINS else 7):
        best = max(best, scores[row])
    bins, counts = np.empty(len(scores), np.uint16), np.zeros(_BINS, np.int32)
    for row in range(len(scores)):
        below = (best - scores[row]) * np.float32(1 / _BIN)
        # Nothing checks an index here, so even NaN has to fall in a bin.
        bins[row] = max(below, np.float32(0)) if below < _BINS - 1 else np.float32(_BINS - 1)
    for row in range(len(scores)):
        counts[bins[row]] += 1
    last, left = 0, min(count, len(scores))
    while counts[last] < left:
        last, left = last + 1, left - counts[last]
    rows, found = np.empty(count + 1, np.uint32), 0
    for row in range(len(scores)):
        tied = (bins[row] == last) & (left > 0)
        rows[found] = row
        found, left = found + ((bins[row] < last) | tied), left - tied
    return rows[:found]


@compiled
def _predicted(
    covariance: Array, terms: Array, noise: float, weight: np.float32
) -> tuple[Array, Array]:
    """The (p, 4) covariance of the weights with a cell's place, and its partner's precision."""
    lever = np.empty((len(covariance), 4), covariance.dtype)
    precision = np.empty(len(covariance), np.float32)
    a, b, c, d = terms[0].real, terms[1].conjugate(), terms[2].conjugate(), terms[3].real
    for kind in range(len(covariance)):
        variance = noise
        for row in range(4):
            one = covariance[kind, row, 0] * a + covariance[kind, row, 1] * b
            one += covariance[kind, row, 2] * c + covariance[kind, row, 3] * d
            lever[kind, row] = one
            variance += (one * terms[row]).real
        precision[kind] = weight / variance
    return lever, precision


@compiled
def _placed(mean: Array, terms: Array) -> Array:
    """(h,) where each placement puts a cell. The first of the terms is 1."""
    places, b, c, d = np.empty(len(mean), mean.dtype), terms[1], terms[2], terms[3]
    for row in range(len(mean)):
        places[row] = mean[row, 0] + b * mean[row, 1] + c * mean[row, 2] + d * mean[row, 3]
    return places


@compiled
def _looked_up(across: Array, depth: Array, target: Voxels) -> tuple[Array, Array]:
    """The (h,) rows of the cells nearest to some places, and the levels of density there."""
    found = np.empty((2, len(across)), np.uint32)
    for grid, size in enumerate((len(target.nearest), len(target.levels))):
        (z, y, x), (layer, line, _) = target.per_um[grid], target.strides[grid]
        for row in range(len(across)):
            voxel = np.int32(depth[row] * z) * layer + np.int32(across[row].real * y) * line
            found[grid, row] = (voxel + np.int32(across[row].imag * x)) & (size - 1)
    # In a loop of their own, many reads from memory are under way at once.
    nearest, levels = target.nearest, target.levels
    for row in range(len(across)):
        found[0, row], found[1, row] = nearest[found[0, row]], levels[found[1, row]]
    return found[0], found[1]


@compiled
def _moved(
    mean: Array, chosen: Array, kinds: Array, misses: Array, lever: Array, precision: Array
) -> Array:
    """The weights after a step."""
    moved = np.empty((len(chosen), 4), mean.dtype)
    for row in range(len(chosen)):
        parent = np.uint32(chosen[row] >> 1)
        kind = np.uint32(kinds[parent])
        step = misses[parent] * (precision[kind] * np.float32(chosen[row] & 1))
        for term in range(4):
            moved[row, term] = mean[parent, term] + lever[kind, term] * step
    return moved


@compiled
def _branched(chosen: Array, kinds: Array, known: int) -> tuple[Array, Array]:
    """The kinds of the placements after a step, and the same step for the `known` kinds."""
    numbers, steps = np.zeros(2 * known, np.int32), np.empty(2 * known, np.uint32)
    branched, count = np.empty(len(chosen), np.int32), 0
    for row in range(len(chosen)):
        step = 2 * kinds[chosen[row] >> 1] + (chosen[row] & 1)
        if not numbers[step]:
            steps[count], numbers[step], count = step, count + 1, count + 1
        branched[row] = numbers[step] - 1
    return branched, steps[:count]


@compiled
def _narrowed(covariance: Array, chosen: Array, lever: Array, precision: Array) -> Array:
    """The covariances after a step of the kinds."""
    narrowed = np.empty((len(chosen), 4, 4), covariance.dtype)
    for kind in range(len(chosen)):
        parent = np.uint32(chosen[kind] >> 1)
        weight = precision[parent] * np.float32(chosen[kind] & 1)
        for row in range(4):
            gain = lever[parent, row] * weight
            for term in range(row + 1):
                one = covariance[parent, row, term] - gain * lever[parent, term].conjugate()
                narrowed[kind, term, row], narrowed[kind, row, term] = one.conjugate(), one
    return narrowed


@compiled
def _squared(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag
