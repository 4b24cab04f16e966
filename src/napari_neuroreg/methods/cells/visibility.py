"""Whether an image shows a soma at a place where its list of cells has none.

Each pair of images teaches its own classifier. A logistic regression tells the listed cells from
places between them by their radial profiles, so filled, ring-shaped and dark somata all work. A
second one adds how bright the place is and how alike it looks in the two images, as far as the
pairs show that to matter. Expectation-maximisation finds the share of unpaired cells whose partner
is visible.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree
from scipy.special import expit, logit, ndtri

from ...geometry.posed import smoothed_for
from ...geometry.transforms import sample
from ...model import Array, Image

#: A profile is sampled at these distances from the centre, in a soma's radii. The last ones only
#: give the background and the local contrast.
_RINGS, _SURROUND = np.array([0.15, 0.5, 0.85, 1.2, 1.6]), np.array([2.5, 3.5])
#: So many places between the cells are sampled, no nearer to a cell than this many radii.
_DECOYS, _DECOY_RADII = 1000, 1.2
#: The warp puts a cell about this many radii from its partner, so the listed cells are moved too.
_JITTER_RADII = 0.2
#: So many patches are taken at the listed cells, several at each where there are few.
_EXAMPLES = 1000
_ROUNDS, _NEWTON_STEPS = 4, 12


@dataclass(frozen=True, eq=False)
class View:
    """Places in one image. `linear` (d, e) takes offsets in a soma's radii to the image's µm.

    In flat sections, d is 3 and e is 2, since a patch stays within its section.
    """

    image: Image
    points: Array
    linear: Array

    def patches(self, points: Array) -> Array:
        """(n, rings, directions): the image around (n, d) points; NaN beyond it."""
        offsets = np.r_[_RINGS, _SURROUND][:, None, None] * _directions(self.linear.shape[1])
        return sample(self.image, points[:, None, None] + offsets @ self.linear.T)

    @classmethod
    def of(cls, image: Image, points: Array, linear: Array) -> "View":
        radius_um = np.linalg.svd(linear, compute_uv=False).prod() ** (1 / linear.shape[1])
        return cls(smoothed_for(image, radius_um / 1.5), points, linear)


def visible(sought: View, listed: Array, known: View | None, paired: Array) -> Array:
    """The (n,) probability of a soma at each place of `sought`, if its cell has no listed partner.

    `listed` holds the (m, d) centres of that image's cells. `known` has the same n places in the
    other image, and `paired` is the (n,) probability that a listed cell is the partner.
    """
    count = len(sought.points)
    (owners, steps), (here, between, cells) = _examples(sought, listed)
    if not (len(between) and len(cells)):
        return np.full(count, 0.5)
    profiles = np.split(_profiles(np.concatenate([here, between, cells])), [count, -len(cells)])
    weights = np.full(len(cells), min(len(listed) / len(cells), 1.0))
    soma = _classifier(profiles[2], weights, profiles[1], np.zeros(profiles[0].shape[1]))[0]
    features = [
        np.column_stack([np.ones(len(rows)), rows @ soma, _brightness(patches, cells)])
        for rows, patches in zip(profiles, (here, between), strict=False)
    ]
    if known is not None:
        # Around an unstained cell the two images may share their neuropil or not. So a quarter of
        # the places between the cells are compared with the same place, and the rest with a cell.
        steps[np.arange(len(steps)) % 4 > 0] = 0
        others = known.patches(known.points[owners] + steps @ known.linear.T)
        alike = _likeness(known.patches(known.points), here), _likeness(others, between)
        features = [np.column_stack(both) for both in zip(features, alike, strict=True)]
    share, unlisted, prior = 0.5, np.zeros(count), np.eye(features[0].shape[1])[1]
    for _ in range(_ROUNDS):
        slopes = _classifier(features[0], paired + (1 - paired) * unlisted, features[1], prior)[0]
        unlisted = expit(features[0] @ slopes + logit(share))
        share = ((1 - paired) @ unlisted + 1) / ((1 - paired).sum() + 2)
    return np.asarray(unlisted)


def stand_out(view: View, listed: Array) -> bool:
    """Whether the image at the (m, d) `listed` cells differs from that between them."""
    _, between, cells = _examples(view, listed)[1]
    if not (len(between) and len(cells)):
        return False
    others, own = np.split(_profiles(np.concatenate([between, cells])), [len(between)])
    weights = np.full(len(own), min(len(listed) / len(own), 1.0))
    return _classifier(own, weights, others, np.zeros(own.shape[1]))[1] > 0


def _examples(view: View, listed: Array) -> tuple[tuple[Array, Array], list[Array]]:
    """The patches at the view's places, between the cells, and at the `listed` cells.

    Before them come the row of the place near which each patch between the cells was taken, and
    its (k, d) step from there in radii.
    """
    rng, count, ndim = np.random.default_rng(0), len(view.points), view.linear.shape[1]
    owners = rng.integers(count, size=_DECOYS)
    steps = rng.normal(0, 3, (_DECOYS, ndim))
    decoys = view.points[owners] + steps @ view.linear.T
    back = np.c_[np.linalg.pinv(view.linear).T, null_space(view.linear.T)]
    clear = KDTree(listed @ back).query(decoys @ back)[0] > _DECOY_RADII
    cells = listed[np.resize(rng.permutation(len(listed)), _EXAMPLES * bool(len(listed)))]
    cells = cells + rng.normal(0, _JITTER_RADII, (len(cells), ndim)) @ view.linear.T
    here, between, cells = (view.patches(at) for at in (view.points, decoys[clear], cells))
    imaged = [np.isfinite(p[:, : len(_RINGS)]).all(axis=(1, 2)) for p in (between, cells)]
    kept = np.flatnonzero(clear)[imaged[0]]
    return (owners[kept], steps[kept]), [here, between[imaged[0]], cells[imaged[1]]]


def _directions(ndim: int) -> Array:
    """Unit vectors that are spread evenly: 12 in a plane, and 26 in a volume."""
    if ndim == 2:
        angles = np.arange(12) * np.pi / 6
        return np.column_stack([np.sin(angles), np.cos(angles)])
    steps = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)
    return np.asarray(steps / np.linalg.norm(steps, axis=1, keepdims=True))


def _profiles(patches: Array) -> Array:
    """(n, 1 + 2 * rings): a constant, and each ring's mean and least, over the local contrast."""
    flat = np.nan_to_num(patches, nan=np.nanmedian(patches)).reshape(len(patches), -1)
    low, high = np.percentile(flat, (10, 90), axis=1, keepdims=True)
    contrast = high - low
    values = ((flat - low) / (contrast + np.median(contrast) / 2 + 1e-9)).reshape(patches.shape)
    rings = values[:, : len(_RINGS)]
    return np.column_stack([np.ones(len(rings)), 4 * rings.mean(axis=2), 4 * rings.min(axis=2)])


def _brightness(patches: Array, cells: Array) -> Array:
    """(n, 2): how far the centre of each patch lies below and above those of the listed `cells`.

    Both are in normal scores, so that the shape of the cells' distribution does not matter.
    """
    own, usual = (np.nan_to_num(p[:, :2]).mean(axis=(1, 2)) for p in (patches, cells))
    scores = ndtri((np.searchsorted(np.sort(usual), own) + 1) / (len(usual) + 2))
    return np.column_stack([scores.clip(None, 0), scores.clip(0)])


def _likeness(first: Array, second: Array) -> Array:
    """The (n,) correlation of two sets of patches, within a soma and its rim."""
    inner = (np.nan_to_num(p[:, : len(_RINGS) - 1]).reshape(len(p), -1) for p in (first, second))
    one, other = (values - values.mean(axis=1, keepdims=True) for values in inner)
    norms = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return np.asarray(3 * (one * other).sum(axis=1) / (norms + 1e-9))


def _classifier(cells: Array, weights: Array, others: Array, prior: Array) -> tuple[Array, float]:
    """The (k,) slopes of the log likelihood ratio of (n, k) weighted cells against (m, k) others.

    They are those of a logistic regression in which both classes weigh the same, with a standard
    normal prior around `prior`. With them comes the log Bayes factor against slopes of zero, by
    Laplace's approximation.
    """
    features, labels = np.vstack([cells, others]), np.r_[np.ones(len(cells)), np.zeros(len(others))]
    weights = np.r_[weights, np.full(len(others), weights.sum() / len(others))]
    slopes = prior
    for _ in range(_NEWTON_STEPS):
        chances = expit(features @ slopes)
        gradient = features.T @ (weights * (chances - labels)) + slopes - prior
        curvature = (features.T * weights * chances * (1 - chances)) @ features + np.eye(len(prior))
        step = np.linalg.solve(curvature, gradient)
        slopes = slopes - step / max(np.abs(step).max(), 1)
    odds = features @ slopes
    gain = weights @ (np.log(2) + labels * odds - np.logaddexp(0, odds))
    return slopes, float(
        gain - (((slopes - prior) ** 2).sum() + np.linalg.slogdet(curvature)[1]) / 2
    )
