"""Fields on the unit sphere, held on a 2D grid of θ (rows, from the pole) and φ (columns).

The grid is twice as wide as high, closes on itself in φ, and has no node on a pole. Its cells
shrink with sin θ, so every mean is weighted by that. Positions and velocities are vectors in space,
(3, ...), and not angles: those would jump at the seam and grow without bound at the poles.
"""

import math

import torch
from torch import Tensor

from ...methods.deform import flow


def angles(rows: int, device: torch.device) -> Tensor:
    """θ of each row. The columns are as far apart in φ."""
    return (torch.arange(rows, device=device) + 0.5) * (math.pi / rows)


def nodes(rows: int, device: torch.device) -> Tensor:
    """(3, rows, 2 rows): the position of every node."""
    theta = angles(rows, device)[:, None]
    phi = torch.arange(2 * rows, device=device) * (math.pi / rows)
    x, y = theta.sin() * phi.cos(), theta.sin() * phi.sin()
    return torch.stack([x, y, theta.cos().expand_as(x)])


def areas(rows: int, device: torch.device) -> Tensor:
    """(rows, 2 rows): sin θ, scaled to a mean of 1."""
    sines = angles(rows, device).sin()
    return (sines / sines.mean())[:, None].expand(rows, 2 * rows)


def padded(field: Tensor, width: int = 1) -> Tensor:
    """The last two axes with their neighbours beyond the poles and the seam."""
    opposite = field.roll(field.shape[-1] // 2, -1)
    beyond = opposite[..., :width, :].flip(-2), opposite[..., -width:, :].flip(-2)
    field = torch.cat([beyond[0], field, beyond[1]], -2)
    return torch.cat([field[..., -width:], field, field[..., :width]], -1)


def pixels(at: Tensor, rows: int) -> Tensor:
    """(2, ...): where the (3, ...) directions lie in a `padded` field of so many rows."""
    x, y, z = at
    # Exactly on the axis φ has no derivative.
    x = torch.where(x.abs() + y.abs() < 1e-6, 1e-6, x)
    theta, phi = torch.atan2(torch.hypot(x, y), z), torch.atan2(y, x) % (2 * math.pi)
    return torch.stack([theta * (rows / math.pi) + 0.5, phi * (rows / math.pi) + 1])


def read(field: Tensor, at: Tensor) -> Tensor:
    """(channels, ...): `field`, interpolated linearly in the (3, ...) directions `at`."""
    return flow.read(padded(field), pixels(at, field.shape[1]))


def integrate(velocity: Tensor) -> Tensor:
    """The displacement after unit time in the part of `velocity` that is tangent to the sphere."""
    at = nodes(velocity.shape[1], velocity.device)
    return flow.integrate(tangent(velocity, at), nodes=at, reader=read)


def tangent(vectors: Tensor, at: Tensor) -> Tensor:
    return vectors - at * (vectors * at).sum(0)


def moved(displacement: Tensor, at: Tensor) -> Tensor:
    """Where the (3, ...) unit vectors go."""
    target = at + read(displacement, at)
    return target * target.square().sum(0).rsqrt()


class Blur:
    """A Gaussian of `sigma` radians that is about as wide in every direction, at any latitude."""

    def __init__(self, rows: int, sigma: float, device: torch.device) -> None:
        in_rows = sigma * rows / math.pi
        widths = in_rows / angles(rows, device).sin()[:, None, None]
        around = torch.arange(2 * rows, device=device)
        along_rows = flow.gaussian_weights(around[:1], 2 * rows, widths, periodic=True)[:, 0]
        self._spectra = torch.fft.rfft(along_rows).real
        self._down = flow.gaussian_weights(around[:rows], 2 * rows, in_rows, periodic=True)

    def __call__(self, field: Tensor) -> Tensor:
        field = torch.fft.irfft(torch.fft.rfft(field) * self._spectra)
        # A meridian and the opposite one make a closed circle.
        circles = torch.cat([field, field.roll(field.shape[-1] // 2, -1).flip(-2)], -2)
        return self._down @ circles


def roughness(field: Tensor) -> Tensor:
    """The mean over the sphere of the squared gradient."""
    rows, device = field.shape[1], field.device
    wide, step = padded(field), math.pi / rows
    down = (wide[:, 2:, 1:-1] - field).square() + (wide[:, :-2, 1:-1] - field).square()
    around = ((wide[:, 1:-1, 2:] - field) / angles(rows, device).sin()[:, None]).square()
    return ((down / 2 + around).sum(0) * areas(rows, device)).mean() / step**2
