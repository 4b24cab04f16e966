"""Training examples: two roughly posed views of one tissue, and where each point truly goes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...geometry.filters import blur
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, ThinPlateSpline, Transform, resample
from ...methods.matching.contrast import SPACING_UM, contrast
from ...model import Array, Grid, Image
from ...simulation import Appearance, Kind, simulate_pair

#: The side of an example in pixels: a whole number of cells of SuperPoint (8) and DINO (14, 16).
SIZE = 224
#: The truth is stored on nodes this many pixels apart.
NODE_PX = 8
GRID = Grid((SIZE, SIZE), (SPACING_UM, SPACING_UM), (0.0, 0.0))
NODES = np.moveaxis(np.indices((SIZE // NODE_PX + 1,) * 2), 0, -1) * float(NODE_PX)

#: What a pose search leaves over. Large shifts keep the matcher from pairing whatever is nearest.
LEFTOVER_SHIFT_UM = 15.0
LEFTOVER_TURN = np.radians(3.5)
LEFTOVER_STRAIN = 0.03
MAX_BEND_UM = 22.0
#: Cells and stated pixel sizes vary, so the tissue is shown up to this factor too large or small.
ZOOM = 1.3
#: The share of the first stage's examples that are warped copies, which teaches matching within
#: one modality.
COPIES = 0.06
#: This share of the varied stains is out of focus, by up to so many µm.
BLURRED, MAX_BLUR_UM = 0.25, 3.0
#: The size of the blobs that become landmarks, and the least that both sides must show of one.
BLOB_PX = 1.8
MIN_BLOB_AGREEMENT = 1.5e-4
#: Weaker blobs than these are mostly noise that happens to coincide.
MAX_LANDMARKS = 600
LANDMARK_GAP_PX = 4.0


@dataclass(frozen=True, eq=False)
class Example:
    """All positions are (y, x) in pixels of the two (SIZE, SIZE) contrast images."""

    moving: Array
    fixed: Array
    #: Where in `fixed` each of `NODES` lies; NaN where that is not known.
    truth: Array
    #: (n, 2) in `moving`: what the detector should find on both sides, the best first.
    landmarks: Array = field(default_factory=lambda: np.empty((0, 2), np.float32))
    #: (n, 2, 2): the two ends of matches that a person rejected.
    rejected: Array = field(default_factory=lambda: np.empty((0, 2, 2), np.float32))

    def carry(self, points: Array) -> Array:
        """Where (..., 2) points of `moving` lie in `fixed`."""
        nodes = np.moveaxis(points, -1, 0) / NODE_PX
        return np.stack(
            [
                ndimage.map_coordinates(self.truth[..., axis], nodes, order=1, mode="nearest")
                for axis in range(2)
            ],
            axis=-1,
        )


def pretraining_example(seed: int, index: int) -> Example:
    """Example number `index` of the first stage. Even ones show dense tissue, odd ones sparse."""
    rng = np.random.default_rng([seed, index])
    kind: Kind = "sparse" if index % 2 else "dense"
    if rng.random() >= COPIES:
        return simulated_example(rng, kind, "hard" if rng.random() < 0.5 else "typical")
    pair = simulate_pair(int(rng.integers(2**62)), kind)
    return warped_copy(rng, pair.moving if rng.random() < 0.5 else pair.fixed)


def simulated_example(
    rng: np.random.Generator, kind: Kind, appearance: Appearance, varied: bool = False
) -> Example:
    zoom = ZOOM ** rng.uniform(-1, 1)
    pair = simulate_pair(
        int(rng.integers(2**62)),
        kind,
        size_um=GRID.size_um[0] * zoom,
        bend_um=MAX_BEND_UM * rng.uniform(0.25, 1) ** 2,
        appearance=appearance,
        varied=varied,
    )
    if varied and rng.random() < BLURRED:
        soft = blur(pair.fixed.data, rng.uniform(1, MAX_BLUR_UM) / pair.fixed.spacing[0])
        pair = replace(pair, fixed=replace(pair.fixed, data=soft))
    view = Affine(zoom * np.eye(2), np.zeros(2))
    example = posed_example(
        pair.moving, pair.fixed, pair.truth, view, misplaced(rng, pair.truth.affine, view)
    )
    anatomy = np.vstack([pair.moving_cells[pair.pairs[:, 0]], pair.forks])
    return _with_landmarks(example, GRID.to_pixels(view.inverse(anatomy)))


def warped_copy(
    rng: np.random.Generator,
    image: Image,
    other: Image | None = None,
    truth: Transform | None = None,
    cells: Array | None = None,
) -> Example:
    """A random part of `image`, and the same bent by a spline; each is degraded in its own way.

    The bent side may come from an `other` image, into which `truth` takes `image` (None: the same
    place). `cells` are the centres of somata that both show.
    """
    view = random_view(rng, rng.uniform(*(image.grid.bounds.T @ [[0.75, 0.25], [0.25, 0.75]]).T))
    knots = GRID.to_um(NODES[::9, ::9].reshape(-1, 2))
    bent = knots + rng.normal(0, MAX_BEND_UM * rng.uniform(0.1, 0.5), knots.shape)
    truth = truth or Affine.identity(2)
    guess = ThinPlateSpline.fit(knots, misplaced(rng, truth, view)(bent), stiffness=0.0)
    sides = (degraded(rng, side, fine=other is not None) for side in (image, other or image))
    example = posed_example(next(sides), next(sides), truth, view, guess)
    anatomy = np.empty((0, 2)) if cells is None else view.inverse(cells)
    return _with_landmarks(example, GRID.to_pixels(anatomy[GRID.contains(anatomy)]))


def random_view(rng: np.random.Generator, centre: Array) -> Affine:
    """Lays `GRID` over `centre`, at any angle, mirrored or not, and a little zoomed."""
    linear = turn(rng.uniform(0, 2 * np.pi)) * [1, rng.choice([-1, 1])]
    linear *= ZOOM ** rng.uniform(-0.5, 0.5)
    return Affine(linear, centre - linear @ GRID.bounds.mean(0))


def misplaced(rng: np.random.Generator, pose: Transform, view: Affine) -> Affine:
    """From `GRID` through `view` and `pose` to the fixed image, as far off as a search can be."""
    corners = GRID.to_um(NODES[::14, ::14].reshape(-1, 2))
    linear = turn(rng.normal(0, LEFTOVER_TURN)) + rng.normal(0, LEFTOVER_STRAIN, (2, 2))
    middle = corners.mean(0)
    moved = (corners - middle) @ linear.T + middle + rng.normal(0, LEFTOVER_SHIFT_UM, 2)
    return Affine.fit(corners, pose(view(moved)))


def posed_example(
    moving: Image, fixed: Image, truth: Callable[[Array], Array], view: Affine, guess: Transform
) -> Example:
    """`view` and `guess` take `GRID` into `moving` and `fixed`; `truth` takes one to the other."""
    planes = []
    for image, transform in ((moving, view), (fixed, guess)):
        scale = np.sqrt(abs(np.linalg.det(transform.jacobian(GRID.bounds.mean(0)))))
        plane = resample(smoothed_for(image, SPACING_UM * scale), transform, GRID)
        planes.append(contrast(plane).astype(np.float16))
    targets = GRID.to_pixels(guess.inverse(truth(view(GRID.to_um(NODES)))))
    return Example(planes[0], planes[1], targets.astype(np.float32))


def turn(angle: float) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def degraded(rng: np.random.Generator, image: Image, fine: bool = False) -> Image:
    """With another gamma, blur and noise. `fine` scales the noise to the detail alone."""
    data = np.asarray(image.data, np.float32)
    data = (data - np.nanmin(data)) ** rng.uniform(0.6, 1.4)
    data = blur(data, rng.uniform(0, 1.5) / np.array(image.spacing))
    spread = np.nanstd(data - blur(data, 10) if fine else data)
    noise = rng.uniform(0, 0.4) * spread * rng.standard_normal(data.shape, np.float32)
    return replace(image, data=data + noise)


def _with_landmarks(example: Example, anatomy: Array) -> Example:
    """Label the given somata and branch points, then every other blob that both sides show.

    Like SuperPoint's homographic adaptation, this keeps what survives a change of view; here the
    other view is the other microscope.
    """
    where = np.moveaxis(example.carry(np.moveaxis(np.indices((SIZE, SIZE)), 0, -1)), -1, 0)
    aligned = ndimage.map_coordinates(np.nan_to_num(example.fixed).astype("f4"), where, order=1)
    (a_yy, a_xy, a_xx), (b_yy, b_xy, b_xx) = (
        [ndimage.gaussian_filter(plane, BLOB_PX, order) for order in ((2, 0), (1, 1), (0, 2))]
        for plane in (np.nan_to_num(example.moving).astype("f4"), aligned)
    )
    # The mixed determinant of the two Hessians is large only for a blob of one sign in both.
    agreement = (a_yy * b_xx + a_xx * b_yy) / 2 - a_xy * b_xy
    peaks = (agreement == ndimage.maximum_filter(agreement, 5)) & (agreement > MIN_BLOB_AGREEMENT)
    blobs = np.argwhere(peaks)[np.argsort(-agreement[peaks])]
    if len(anatomy):
        blobs = blobs[KDTree(anatomy).query(blobs)[0] > LANDMARK_GAP_PX]
    return replace(
        example, landmarks=np.vstack([anatomy, blobs])[:MAX_LANDMARKS].astype(np.float32)
    )
