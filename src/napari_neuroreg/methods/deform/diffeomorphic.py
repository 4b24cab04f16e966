"""Fitting a stationary velocity field, coarse to fine, to two images and their matches."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, Diffeomorphism, Transform
from ...geometry.transforms.resampling import regridded
from ...model import Array, Grid, Image, Progress, Side
from ..nets.devices import on_device
from .flow import (
    along_axes,
    as_tensor,
    gaussian_weights,
    integrate,
    linear_weights,
    positions,
    read,
)
from .losses import LocalCorrelation, bending, landmark_miss
from .patches import banded

#: The field's nodes are at least this far apart, and at most so many, in a plane and in a volume.
_NODE_UM = 12.0
_MAX_NODES = {2: 64**2, 3: 24**3}
#: The finest pixel that is compared, and the most pixels.
_PIXEL_UM = {2: 1.0, 3: 2.0}
_MAX_PIXELS = 2**21
#: Coarse to fine: the pixel as a multiple of the finest, the blur of a step in nodes, and steps.
_LEVELS = ((2.0, 2.0, 12), (1.0, 1.2, 10))
_MATCH_STEPS = 40
#: A window of the local correlation, as a Gaussian in pixels.
_WINDOW_PX = 4.0
#: The weights of bending, for curvature in 1/µm, and of the matches, against the correlation.
#: A window of a volume holds far more pixels than one of a plane, so there the images say more.
_BENDING, _MATCHES = {2: 500.0, 3: 1500.0}, {2: 0.05, 3: 0.01}
#: A match that misses by more than this pulls no harder.
_TOLERANCE_UM = 2.0
#: Rounds that turn the first guess into a velocity, and the fixed image that is kept around it.
_START_ROUNDS, _RIM_UM = 4, 30.0

Loss = Callable[[Tensor], Tensor]


def fit_between(
    moving: Side,
    fixed: Side,
    start: Transform,
    pairs: tuple[Array, Array, Array],
    device: str,
    progress: Progress,
) -> Diffeomorphism:
    """`fit_diffeomorphism` for two sides, with their images where both have real ones."""
    moving_image, fixed_image = moving.image, fixed.image
    images = (
        None
        if moving.cells_only or fixed.cells_only or moving_image is None or fixed_image is None
        else (moving_image, fixed_image)
    )
    return fit_diffeomorphism(start, pairs, (moving_image or moving).grid, images, device, progress)


def fit_diffeomorphism(
    start: Transform,
    pairs: tuple[Array, Array, Array],
    field: Grid,
    images: tuple[Image, Image] | None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Diffeomorphism:
    """The fold-free map over the moving `field` that suits the `images` and the `pairs`.

    `pairs` are (n, d) sources, targets and (n,) weights, and `start` is a smooth fit to them.
    Without images, the result is the fold-free map that is nearest to `start`.
    """
    progress = progress or Progress()
    work = partial(_fit, start, pairs, field, images, progress)
    with torch.inference_mode(False), torch.enable_grad():
        return on_device(work, device, progress)


def _fit(
    start: Transform,
    pairs: tuple[Array, Array, Array],
    field: Grid,
    images: tuple[Image, Image] | None,
    progress: Progress,
    device: torch.device,
) -> Diffeomorphism:
    source, target, weights = pairs
    affine = Affine.fit(source, target, weights)
    low, high = field.bounds
    low, high = np.minimum(low, source.min(axis=0)), np.maximum(high, source.max(axis=0))
    node_um = max(_NODE_UM, _pixel_for(high - low, _MAX_NODES[field.ndim]))
    grid = Grid.spanning(low - node_um, high + node_um, node_um)

    def in_nodes(points: Array) -> Tensor:
        return as_tensor(np.moveaxis(grid.to_pixels(points), -1, 0), device)

    wanted = in_nodes(affine.inverse(start(grid.points()))) - positions(grid.shape, device)
    velocity = wanted
    for _ in range(_START_ROUNDS):
        velocity = velocity + 0.7 * (wanted - integrate(velocity))

    moving_points, weight = in_nodes(source), as_tensor(weights, device)
    fixed_points = in_nodes(affine.inverse(target if images else start(source)))

    def loss(similarity: Loss | None, velocity: Tensor) -> Tensor:
        progress.check()
        moved = integrate(velocity)
        miss = landmark_miss(
            moving_points + read(moved, moving_points),
            fixed_points,
            weight,
            _TOLERANCE_UM / node_um,
        )
        rough = bending(velocity) / node_um**2
        if similarity is None:
            return miss + rough
        return similarity(moved) + _BENDING[grid.ndim] * rough + _MATCHES[grid.ndim] * miss

    if images is None:
        velocity = _descend(partial(loss, None), velocity, 1.0, _MATCH_STEPS)
    else:
        size_um = images[0].grid.size_um
        finest_um = max(
            _PIXEL_UM[field.ndim], min(images[0].spacing), _pixel_for(size_um, _MAX_PIXELS)
        )
        reached = start(grid.points()).reshape(-1, grid.ndim)
        near = images[1].within([reached.min(axis=0) - _RIM_UM, reached.max(axis=0) + _RIM_UM])
        moving, fixed = banded(images[0], finest_um), banded(near, finest_um)
        for factor, blur_nodes, steps in progress.each(_LEVELS):
            similarity = _similarity(moving, fixed, factor * finest_um, affine, grid, velocity)
            velocity = _descend(partial(loss, similarity), velocity, blur_nodes, steps)
    in_um = (velocity.cpu().numpy().astype(float) * node_um).round(3)
    return Diffeomorphism(affine, grid, in_um)


def _similarity(
    moving: Image, fixed: Image, pixel_um: float, affine: Affine, nodes: Grid, velocity: Tensor
) -> Loss:
    """The images' local correlation, as a loss on the displacement at `nodes`."""
    device = velocity.device
    spacing = np.maximum(moving.spacing, pixel_um)
    shape = (np.ptp(moving.grid.bounds, axis=0) / spacing + 1e-6).astype(int) + 1
    grid = Grid(tuple(shape.tolist()), tuple(spacing), moving.origin)
    moving_data = regridded(smoothed_for(moving, pixel_um), grid)
    fixed_data = smoothed_for(fixed, pixel_um).data
    to_grid = [
        linear_weights(as_tensor((start + step * np.arange(count) - origin) / size, device), length)
        for start, step, count, origin, size, length in zip(
            grid.origin, grid.spacing, grid.shape, nodes.origin, nodes.spacing, nodes.shape,
            strict=True,
        )
    ]  # fmt: skip
    linear = as_tensor(affine.linear * nodes.spacing / np.array(fixed.spacing)[:, None], device)
    unmoved = as_tensor(np.moveaxis(fixed.grid.to_pixels(affine(nodes.points())), -1, 0), device)

    def seen(image: Tensor, moved: Tensor, padding: str) -> Tensor:
        at = along_axes(unmoved + torch.tensordot(linear, moved, 1), to_grid)
        return read(image[None], at, padding)[0]

    # The overlap is held fixed, or the fit could gain by pushing hard parts out of view.
    inside = seen(as_tensor(np.isfinite(fixed_data), device), integrate(velocity), "zeros") > 0.99
    moving_values, fixed_values = (
        as_tensor(np.nan_to_num(data / (np.nanstd(data) or 1)), device)
        for data in (moving_data, fixed_data)
    )
    correlation = LocalCorrelation(
        moving_values, inside * as_tensor(np.isfinite(moving_data), device), _WINDOW_PX
    )
    return lambda moved: correlation(seen(fixed_values, moved, "border"))


def _descend(loss: Loss, velocity: Tensor, blur_nodes: float, steps: int) -> Tensor:
    """Lower `loss` by a smooth change of `velocity`, which spreads each pull to its neighbours."""
    blurs = [
        gaussian_weights(torch.arange(size, device=velocity.device), size, blur_nodes)
        for size in velocity.shape[1:]
    ]

    def total(change: Tensor) -> Tensor:
        # A sum over nodes, not a mean, keeps the first step of a useful length on any grid.
        return loss(velocity + along_axes(change, blurs)) * velocity[0].numel()

    (change,) = minimise(total, [velocity], steps)
    return velocity + along_axes(change, blurs)


def minimise(loss: Callable[..., Tensor], like: Sequence[Tensor], steps: int) -> list[Tensor]:
    """The arguments, shaped `like` these, that so many steps of L-BFGS reach from zero."""
    values = [torch.zeros_like(tensor, requires_grad=True) for tensor in like]
    optimiser = torch.optim.LBFGS(
        values,
        max_iter=steps,
        tolerance_grad=0,
        tolerance_change=1e-12,
        line_search_fn="strong_wolfe",
    )

    def evaluate() -> Tensor:
        optimiser.zero_grad()
        value = loss(*values)
        value.backward()
        return value.detach()

    optimiser.step(evaluate)
    return [value.detach() for value in values]


def _pixel_for(size_um: Array, count: int) -> float:
    return float((np.prod(size_um) / count) ** (1 / len(size_um)))
