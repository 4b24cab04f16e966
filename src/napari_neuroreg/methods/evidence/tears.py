"""Finding tears and folds in the matches, and closing them so that one spline fits all.

A torn field is one smooth warp with an affine move for each piece. A piece is split in two if that
makes the matches much likelier than any smooth warp does. The split starts from the best straight
cut, and each match then goes to the piece that predicts it best, so the seam can take any course.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...geometry.transforms import Affine, Pieces, ThinPlateSpline
from ...geometry.transforms.smoothing import spread_subset
from ...model import Array
from .observations import frame_of
from .pairs import PairPosterior, Pairs, fit_pairs, independent_shares
from .process import Process, Regression
from .scatter import miss_density

#: The log odds that a split must gain. They pay for the choice among some thousands of cuts.
_NEEDED = 20.0
#: A piece has at least so many matches, and a smaller jump than this is no tear: about a soma.
_MIN_MATCHES, _MIN_JUMP_UM = 10, 9.0
#: So many matches and knots tell whether a field is torn, and so many directions of cut are tried.
_MAX_MATCHES, _KNOTS, _DIRECTIONS = 500, 80, 24
#: A match lies in the piece of one of this many around it.
_NEIGHBOURS = 8
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Tears:
    """The piece of each of the (n, d) `source` points, and how each piece has moved."""

    source: Array
    labels: Array
    #: What is added to the smooth map in each piece; nothing in the first.
    moves: tuple[Affine, ...]

    def closed(self, target: Array) -> Array:
        """Where the (n, d) matches would lie had the tissue stayed whole."""
        moved = np.array([move(self.source) for move in self.moves])
        return np.asarray(target - moved[self.labels, np.arange(len(target))])

    def opened(self, whole: ThinPlateSpline) -> Pieces:
        """The map of the torn tissue, from that of the whole."""
        linear, shift = whole.affine.linear, whole.affine.shift
        maps = (
            replace(whole, affine=Affine(linear + m.linear, shift + m.shift)) for m in self.moves
        )
        return Pieces(tuple(maps), self.source, self.labels)


def find_tears(source: Array, target: Array) -> Tears | None:
    """The pieces of (n, d) matches; None where there is only one."""
    if len(source) < 2 * _MIN_MATCHES:
        return None
    frame, values = frame_of(source, target)
    rows = spread_subset(source, _MAX_MATCHES)
    pairs = Pairs(source[rows], values[rows], independent_shares(source[rows]))
    process, labels = Process(pairs.points, _KNOTS), np.zeros(len(rows), int)
    posterior = fit_pairs(process, pairs)
    while (split := _split(posterior, pairs, labels)) is not None:
        posterior, labels = split
    if not labels.any():
        return None
    moves = _moves(posterior, source)
    smooth = process.basis(source) @ posterior.regression.weights[: len(process.scales(1))]
    labels = labels[scipy.spatial.KDTree(pairs.points).query(source)[1]]
    labels = _likeliest(source, labels, values - smooth - moves, posterior.scatter_um**2)
    return Tears(source, labels, tuple(Affine.fit(source, m @ frame.linear.T) for m in moves))


def _split(whole: PairPosterior, pairs: Pairs, labels: Array) -> tuple[PairPosterior, Array] | None:
    """The fit and the (n,) labels with one more piece; None where the matches do not ask for it."""
    rows, new = np.arange(len(labels)), labels.max() + 1
    cut = _best_cut(whole, pairs, labels)
    if cut is None:
        return None
    labels = np.where(cut, new, labels)
    for _ in range(_ROUNDS):
        torn = fit_pairs(whole.process, pairs, pieces=labels)
        moves = _moves(torn, pairs.points)
        misses = pairs.values - torn.expected + moves[labels, rows] - moves
        before = labels
        labels = _likeliest(pairs.points, labels, misses, torn.scatter_um**2 + torn.variance)
        smallest = np.bincount(labels, torn.inliers, new + 1).min()
        if smallest < _MIN_MATCHES or _jump_um(pairs.points, labels, moves) < _MIN_JUMP_UM:
            return None
        if np.array_equal(labels, before):
            break
    return (torn, labels) if torn.evidence > whole.evidence + _NEEDED else None


def _jump_um(points: Array, labels: Array, moves: Array) -> float:
    """How far the last piece has moved from the others, where it comes nearest to them."""
    inside, outside = np.flatnonzero(labels == labels.max()), np.flatnonzero(labels < labels.max())
    gap, nearest = scipy.spatial.KDTree(points[outside]).query(points[inside])
    seam = np.argsort(gap)[:_MIN_MATCHES]
    jumps = moves[-1, inside[seam]] - moves[labels[outside[nearest[seam]]], inside[seam]]
    return float(np.median(np.linalg.norm(jumps, axis=1)))


def _best_cut(posterior: PairPosterior, pairs: Pairs, labels: Array) -> Array | None:
    """The (n,) mask of the matches of one piece that lie beyond the likeliest straight cut.

    A step s that is added to the basis gains |sᵀ R y|² / 2 sᵀ R s in log likelihood, where R takes
    values to their weighted residuals. Running sums give that for all parallel cuts at once.
    """
    process, precision = posterior.process, posterior.precision
    basis = process.basis(pairs.points)
    ndim, affine = pairs.points.shape[1], process.affine_terms
    moves = [basis[:, :affine] * (labels == n)[:, None] for n in range(1, labels.max() + 1)]
    basis = np.hstack([basis, *moves])
    along = _normals(ndim) @ pairs.points.T
    best, mask = posterior.regression.marginal + _NEEDED / 2, None
    # A smooth fit hides a tear in bends that are too strong, so weaker ones are tried too.
    for amplitude_um in posterior.amplitude_um / np.array([1, 2, 4, 8]):
        scales = process.scales(amplitude_um, basis.shape[1])
        fit = Regression.solve(posterior.gram, posterior.moments, scales)
        terms = np.column_stack(
            [pairs.values - basis @ fit.weights, np.ones(len(basis)), basis @ fit.root.T]
        )
        for piece in np.flatnonzero(np.bincount(labels) >= 2 * _MIN_MATCHES):
            rows = np.flatnonzero(labels == piece)
            order = rows[np.argsort(along[:, rows], axis=1)]
            sums = np.cumsum((terms * precision[:, None])[order], axis=1)
            sums = sums[:, _MIN_MATCHES - 1 : -_MIN_MATCHES]
            unexplained = sums[..., ndim] - (sums[..., ndim + 1 :] ** 2).sum(axis=2) + 1e-3
            gains = fit.marginal + (sums[..., :ndim] ** 2).sum(axis=2) / unexplained / 2
            if gains.max() > best:
                direction, count = np.unravel_index(gains.argmax(), gains.shape)
                best, mask = gains.max(), np.zeros(len(labels), bool)
                mask[order[direction, : count + _MIN_MATCHES]] = True
    return mask


def _normals(ndim: int) -> Array:
    """Unit normals of the cuts to try, spread evenly over half of a circle or of a sphere."""
    if ndim == 2:
        angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    steps = np.arange(4 * _DIRECTIONS)
    rise, angles = steps / len(steps), steps * np.pi * (3 - np.sqrt(5))
    return np.c_[rise, np.sqrt(1 - rise**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)]]


def _moves(posterior: PairPosterior, points: Array) -> Array:
    """(pieces, n, d): how far each piece's own move takes the (n, d) points."""
    process, terms = posterior.process, posterior.process.affine_terms
    weights = posterior.regression.weights[len(process.scales(1)) :].reshape(-1, terms, terms - 1)
    return np.asarray(process.basis(points)[:, :terms] @ np.pad(weights, ((1, 0), (0, 0), (0, 0))))


def _likeliest(points: Array, labels: Array, misses: Array, variance: Array | float) -> Array:
    """The (n,) piece of each point, by its (pieces, n, d) misses and its neighbours' pieces."""
    around = scipy.spatial.KDTree(points).query(points, _NEIGHBOURS + 1)[1]
    squared, ndim = (misses**2).sum(axis=2) / variance, misses.shape[2]
    likelihood = miss_density(squared, variance ** (ndim / 2), ndim) + 1e-9
    for _ in range(_ROUNDS):
        prior = (labels[around] == np.arange(len(misses))[:, None, None]).mean(axis=2)
        labels = (prior * likelihood).argmax(axis=0)
    return labels
