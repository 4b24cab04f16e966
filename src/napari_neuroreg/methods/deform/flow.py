"""Vector fields as tensors, in 2D and 3D: reading between nodes, and scaling and squaring.

A field is (channels, *shape). Positions and vectors are in its own pixels, ordered (z,) y, x.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional

#: The flow is built from 2^this steps, each far shorter than the distance between nodes.
SQUARINGS = 5
#: torch reads one item of a batch on one core, so more positions than the first are split into so
#: many parts. The number is fixed, to give the same sums on any machine.
_MANY, _PARTS = 2**16, 4


def as_tensor(values: ArrayLike, device: torch.device) -> Tensor:
    return torch.as_tensor(np.ascontiguousarray(values, np.float32), device=device)


def read(field: Tensor, at: Tensor, padding: str = "border") -> Tensor:
    """(channels, ...): `field`, interpolated linearly at the (d, ...) positions `at`."""
    ndim = len(at)
    scale = at.new_tensor([2 / max(size - 1, 1) for size in field.shape[1:]])
    unit = (at.reshape(ndim, -1).T * scale - 1).flip(-1)
    parts = _PARTS if len(unit) > _MANY else 1
    unit = functional.pad(unit, (0, 0, 0, -len(unit) % parts))
    unit = unit.reshape(parts, *(1,) * (ndim - 1), -1, ndim)
    values = functional.grid_sample(
        field.expand(parts, *field.shape), unit, "bilinear", padding, True
    )
    values = values.transpose(0, 1).reshape(len(field), -1)[:, : at[0].numel()]
    return values.reshape(len(field), *at.shape[1:])


def positions(shape: Sequence[int], device: torch.device) -> Tensor:
    """(d, *shape): the position of every node."""
    axes = [torch.arange(size, dtype=torch.float32, device=device) for size in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def integrate(
    velocity: Tensor,
    squarings: int = SQUARINGS,
    nodes: Tensor | None = None,
    reader: Callable[[Tensor, Tensor], Tensor] = read,
) -> Tensor:
    """The displacement after unit time in a stationary field. `-velocity` gives the inverse.

    A field on a curved grid brings the positions of its `nodes`, and its own `reader`.
    """
    nodes = positions(velocity.shape[1:], velocity.device) if nodes is None else nodes
    step = velocity / 2**squarings
    # A midpoint step makes the first, short flow good to second order.
    displacement = reader(step, nodes + step / 2)
    for _ in range(squarings):
        displacement = displacement + reader(displacement, nodes + displacement)
    return displacement


def along_axes(field: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply a (new, old) matrix along each axis: any separable blur or change of grid."""
    for matrix in matrices:
        field = torch.tensordot(field, matrix, dims=([1], [1]))
    return field


def linear_weights(at: Tensor, size: int) -> Tensor:
    """(n, size): the matrix that interpolates one axis at (n,) positions."""
    nodes = torch.arange(size, device=at.device)
    return (1 - (at.clamp(0, size - 1)[:, None] - nodes).abs()).clamp(min=0)


def gaussian_weights(
    at: Tensor, size: int, sigma: float | Tensor, periodic: bool = False
) -> Tensor:
    """(n, size): the matrix that takes a Gaussian mean along one axis around (n,) positions."""
    apart = at[:, None] - torch.arange(size, device=at.device)
    if periodic:
        apart = (apart + size / 2) % size - size / 2
    weights = torch.softmax(-((apart / sigma) ** 2) / 2, dim=-1)
    # Denormal numbers would slow every product with them manyfold.
    return weights * (weights > 1e-6)
