"""The prior over warps, and its posterior given Gaussian observations.

Along each axis, a warp departs from an affine guess by

    f(x) = shift + slopes · x + amplitude · g(x),

where g is a Gaussian process with the Matérn covariance (1 + r) exp(-r), and r is √3 times the
distance over `BEND_UM`. The process is held by its values at knots (Rasmussen and Williams 2006,
section 8.3), so f = B w for a basis B and independent standard normal weights w. Observations y of
precisions P then give the weights the precision A = I + Bᵀ P B and the mean A⁻¹ Bᵀ P y.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...geometry.transforms.smoothing import GAP_UM, spread_subset
from ...model import Array

#: How far the affine part of a guess may be off: its shift, and each of its slopes.
_SHIFT_UM, _STRAIN = 15.0, 0.12
#: Tissue bends over about this length.
BEND_UM = 200.0
#: It does so by one of these amounts: from next to none to a crumpled section.
AMPLITUDES_UM = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
#: Tissue that is flat where it was seen may still bend by this much elsewhere.
LEAST_AMPLITUDE_UM = 8.0
#: More knots than this resolve no more of a usual field, and slow every fit.
MAX_KNOTS = 200
#: A piece of a torn field shifts and turns this many times as far as a whole guess is off.
_PIECE_FREEDOM = 3.0


class Process:
    """The basis of the prior, with knots that are spread over (n, d) `points`.

    There are as many as the field needs, unless `knots` limits them. A few more cover the (m, d)
    points `beyond`, where the warp is only predicted.
    """

    def __init__(
        self, points: Array, knots: int | None = None, beyond: Array | None = None
    ) -> None:
        self._knots = points[spread_subset(points, *((knots,) if knots else (MAX_KNOTS, GAP_UM)))]
        if beyond is not None:
            beyond = beyond[scipy.spatial.KDTree(self._knots).query(beyond)[0] > GAP_UM / 2]
        if beyond is not None and len(beyond):
            self._knots = np.vstack([self._knots, beyond[spread_subset(beyond, MAX_KNOTS // 2)]])
        self._middle = points.mean(axis=0)
        covariance = self._covariance(self._knots) + 1e-6 * np.eye(len(self._knots))
        self._whiten = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0].T
        #: The basis begins with this many affine terms.
        self.affine_terms = 1 + points.shape[1]

    def basis(self, points: Array) -> Array:
        """The (n, k) basis at (n, d) points, for an amplitude of 1 µm."""
        shift, slopes = np.full(len(points), _SHIFT_UM), _STRAIN * (points - self._middle)
        return np.column_stack([shift, slopes, self._covariance(points) @ self._whiten])

    def scales(self, amplitude_um: float, count: int | None = None) -> Array:
        """The prior deviations of the weights of `basis`, for bends of this amplitude.

        Any further weights, up to `count` in all, are the affine moves of a torn field's pieces.
        """
        own = self.affine_terms + len(self._knots)
        scales = np.full(count or own, _PIECE_FREEDOM)
        scales[: self.affine_terms], scales[self.affine_terms : own] = 1.0, amplitude_um
        return scales

    def likeliest_amplitude(self, gram: Array, moments: Array, least_um: float = 0.0) -> float:
        """That of the highest marginal likelihood, given the (k, k) Bᵀ P B and (k, e) Bᵀ P y."""

        def marginal(amplitude_um: float) -> float:
            scales = self.scales(amplitude_um, len(gram))
            root = _precision_root(gram, scales)
            whitened = scipy.linalg.lapack.dtrtrs(root, moments * scales[:, None], lower=True)[0]
            return float((whitened**2).sum() / 2 - moments.shape[1] * np.log(root.diagonal()).sum())

        return max((size for size in AMPLITUDES_UM if size >= least_um), key=marginal)

    def _covariance(self, points: Array) -> Array:
        apart = scipy.spatial.distance.cdist(points, self._knots) * np.sqrt(3) / BEND_UM
        return np.asarray((1 + apart) * np.exp(-apart))


@dataclass(frozen=True, eq=False)
class Sites:
    """Gaussian observations of the warp, such as a person's pairs."""

    points: Array  #: (n, d) in moving µm
    values: Array  #: (n, e) in µm from the affine guess
    precision: Array  #: (n,) along each axis, in 1/µm²

    def normal_equations(self, process: Process) -> tuple[Array, Array]:
        """The (k, k) Bᵀ P B and the (k, e) Bᵀ P y, in the basis of the process."""
        basis = process.basis(self.points)
        return gram_of(basis, self.precision), basis.T @ (self.values * self.precision[:, None])

    def joined(self, other: "Sites") -> "Sites":
        return Sites(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True, eq=False)
class Regression:
    """The Gaussian posterior of the weights of a basis."""

    weights: Array  #: (k, e) their mean
    root: Array  #: (k, k) lower triangular; their covariance along each axis is `root.T @ root`
    #: The Kullback-Leibler divergence from the prior: what the fitted bends cost in log odds.
    divergence: float
    #: The log marginal likelihood, but for a term that is the same under every prior.
    marginal: float

    @classmethod
    def solve(cls, gram: Array, moments: Array, scales: Array) -> "Regression":
        """From the (k, k) Bᵀ P B, the (k, e) Bᵀ P y, and the (k,) prior deviations."""
        root = _precision_root(gram, scales)
        inverse = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        whitened = inverse @ (moments * scales[:, None])
        weights = inverse.T @ whitened
        log_determinant, axes = 2 * np.log(root.diagonal()).sum(), moments.shape[1]
        narrowing = (inverse**2).sum() - len(gram) + log_determinant
        return cls(
            weights * scales[:, None],
            inverse * scales,
            float((weights**2).sum() + axes * narrowing) / 2,
            float((whitened**2).sum() - axes * log_determinant) / 2,
        )

    def variance(self, basis: Array) -> Array:
        """The (n,) variance along each axis, at the points of an (n, k) basis."""
        whitened = scipy.linalg.blas.dtrmm(1.0, self.root, basis.T, lower=True)
        return np.asarray(np.einsum("kn,kn->n", whitened, whitened))


def _precision_root(gram: Array, scales: Array) -> Array:
    """The lower Cholesky factor of the precision of weights whose prior is standard normal."""
    precision = gram * scales * scales[:, None]
    precision.flat[:: len(gram) + 1] += 1
    root, failed = scipy.linalg.lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The precision is not positive definite.")
    return np.asarray(root)


def axis_groups(ndim: int) -> list[slice]:
    """The axes that share a scatter and an amplitude. Depth has its own, as it is less exact."""
    return [slice(0, 1), slice(1, 3)] if ndim == 3 else [slice(0, ndim)]


def gram_of(basis: Array, precision: Array) -> Array:
    """The (k, k) Bᵀ P B of an (n, k) basis and (n,) precisions."""
    weighted = basis * np.sqrt(precision)[:, None]
    return np.asarray(weighted.T @ weighted)


def resolved(basis: Array, bends: Array) -> Array:
    """The (k, e) weights that come nearest to (n, e) `bends`, which may be finer than the knots."""
    return np.linalg.solve(basis.T @ basis + 1e-6 * np.eye(basis.shape[1]), basis.T @ bends)


def left_out(mean: Array, variance: Array, precision: Array, pull: Array) -> tuple[Array, Array]:
    """The (n, e) mean and variance at each observation, from all the others.

    `precision` is each one's own, and `pull` its value times that.
    """
    others = 1 / np.maximum(1 / variance - precision, 1e-4)
    return others * (mean / variance - pull), others
