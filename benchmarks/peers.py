"""Other tools on the real pairs, upright and turned."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_neuroreg import FitError, Image, NoMatchError, register
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline, sample
from napari_neuroreg.result.core.overlay import stretched

from .common import REAL_PAIRS, Pair, peer_matches, real_pair
from .page import publish, table

#: A result that is this far off pairs other cells.
FAILED_UM = 10.0


def quarter_turned(pair: Pair) -> Pair:
    fixed = replace(pair.fixed, data=np.ascontiguousarray(np.rot90(pair.fixed.data)))
    y, x = pair.fixed_points.T
    points = np.column_stack([pair.fixed.grid.bounds[1, 1] - x, y])
    return replace(pair, fixed=fixed, fixed_points=points)


def at_one_size(pair: Pair) -> tuple[Image, Image]:
    """Both images from 0 to 1, at the moving one's pixel size."""
    data = ndimage.zoom(pair.fixed.data, pair.fixed.spacing[0] / pair.moving.spacing[0], order=1)
    spacing = pair.fixed.grid.bounds[1] / (np.array(data.shape) - 1)
    return replace(pair.moving, data=stretched(pair.moving.data)), Image(stretched(data), spacing)


def ransac_inliers(moving: np.ndarray, fixed: np.ndarray, limit_um: float) -> np.ndarray:
    import cv2

    if len(moving) < 3:
        raise FitError("too few matches")
    points = (np.ascontiguousarray(side, np.float32) for side in (moving, fixed))
    return cv2.estimateAffine2D(*points, ransacReprojThreshold=limit_um)[1].ravel() > 0


def sift(pair: Pair) -> Callable:
    import cv2

    points, descriptors = [], []
    for image in at_one_size(pair):
        found, described = cv2.SIFT_create().detectAndCompute(np.uint8(255 * image.data), None)
        points.append(image.grid.to_um([keypoint.pt[::-1] for keypoint in found]))
        descriptors.append(described)
    nearest = cv2.BFMatcher().knnMatch(*descriptors, k=2)
    rows = [(a.queryIdx, a.trainIdx) for a, b in nearest if a.distance < 0.8 * b.distance]
    moving, fixed = (side[row] for side, row in zip(points, np.array(rows).T, strict=True))
    kept = ransac_inliers(moving, fixed, 6.0)
    return Affine.fit(moving[kept], fixed[kept])


def lightglue(pair: Pair) -> Callable:
    moving, fixed = peer_matches(pair)
    kept = ransac_inliers(moving, fixed, 15.0)
    return ThinPlateSpline.fit(moving[kept], fixed[kept])


def elastix(pair: Pair) -> Callable:
    """Its default affine and B-spline stages, with mutual information."""
    import itk

    own, other = at_one_size(pair)
    images = [itk.image_from_array(image.data) for image in (own, other)]
    for converted, image in zip(images, (own, other), strict=True):
        converted.SetSpacing(image.spacing[::-1])
    stages = itk.ParameterObject.New()
    affine = stages.GetDefaultParameterMap("affine", 4)
    affine["AutomaticTransformInitialization"] = ["true"]
    stages.AddParameterMap(affine)
    stages.AddParameterMap(stages.GetDefaultParameterMap("bspline", 3, 60.0))
    # elastix maps the points of its first image into its second.
    _, fitted = itk.elastix_registration_method(*images, parameter_object=stages)
    axes = []
    for axis in range(2):
        ramp = itk.image_from_array(np.ascontiguousarray(other.grid.points()[..., axis], "f4"))
        ramp.SetSpacing(other.spacing[::-1])
        axes.append(replace(own, data=itk.array_from_image(itk.transformix_filter(ramp, fitted))))
    return lambda points: np.column_stack([sample(axis, points) for axis in axes])


TOOLS = {
    "napari-neuroreg": lambda pair: register(pair.moving, pair.fixed).transform,
    "ALIKED + LightGlue, RANSAC, spline": lightglue,
    "SIFT, RANSAC, affine": sift,
    "elastix, affine then B-spline": elastix,
}


def outcome(tool: Callable, pair: Pair) -> tuple[str, float]:
    start = time.perf_counter()
    try:
        error = pair.error_um(tool(pair))
    except (FitError, NoMatchError, RuntimeError):
        return "no result", time.perf_counter() - start
    return (
        f"{error:.2f}" if error < FAILED_UM else f"wrong ({error:.0f})",
        time.perf_counter() - start,
    )


def main() -> None:
    pairs = [turn(real_pair(name)) for name in REAL_PAIRS for turn in (replace, quarter_turned)]
    rows = []
    for name, tool in TOOLS.items():
        errors, seconds = zip(*(outcome(tool, pair) for pair in pairs), strict=True)
        # The first run loads the tool.
        rows.append([name, *errors, f"{np.median(seconds[1:]):.1f}"])
    header = [f"`{name}`, {pose}" for name in REAL_PAIRS for pose in ("upright", "turned 90°")]
    publish(
        "peers",
        f"""# Beside other tools

`python -m benchmarks.peers`, on the real pairs: the median error at the reference points, in µm.
The other tools get both images at one pixel size, and were not tuned.

{table(["Tool", *header, "Seconds"], rows)}
""",
    )


if __name__ == "__main__":
    main()
