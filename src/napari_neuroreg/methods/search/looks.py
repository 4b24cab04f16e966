"""What one image says of itself, which tells the search what to try first."""

import numpy as np

from ...geometry.filters import blur
from ...model import Array, Image

#: A look at so many µm of one section, in the middle of an image, is enough.
_SAMPLE_UM, _SAMPLE_PIXELS = 700.0, 400
_SOMA_UM, _SURROUND_UM = 2.0, 10.0


def skew(image: Image) -> float:
    """Above 0 where small things are bright on dark, and below 0 where they are dark on bright."""
    middle = image.grid.bounds.mean(axis=0)
    reach = np.array([0, _SAMPLE_UM / 2, _SAMPLE_UM / 2])[-image.ndim :]
    part = image.within([middle - reach, middle + reach])
    step = 1 + max(part.grid.shape) // _SAMPLE_PIXELS
    data = np.asarray(part.data, np.float32).reshape(part.grid.shape[-2:])[::step, ::step]
    pixel_um = step * np.array(part.spacing[-2:])
    band = blur(data, _SOMA_UM / pixel_um) - blur(data, _SURROUND_UM / pixel_um)
    band = band[np.isfinite(band)].astype(float)
    spread = np.sqrt(np.mean(band**2)) if len(band) else 0.0
    return float(np.mean((band / spread).clip(-5, 5) ** 3)) if spread else 0.0


def grain(contrast: Image) -> tuple[float, float]:
    """How many times longer than wide a plane's structures are, and the angle of their length."""
    down, across = np.gradient(contrast.data)
    twice = np.sum(across**2 - down**2) - 2j * np.sum(down * across)
    share = abs(twice) / (np.sum(across**2 + down**2) + 1e-9)
    return float(np.sqrt((1 + share) / (1 - share + 1e-9))), float(np.angle(twice) / 2)


def ellipse(ratio: float, angle: float) -> Array:
    """(2, 2) axes of unit area that are `ratio` times as long along an angle from y towards x."""
    cos, sin = np.cos(angle), np.sin(angle)
    turn = np.array([[cos, -sin], [sin, cos]])
    return np.asarray(turn @ np.diag([ratio**0.5, ratio**-0.5]) @ turn.T)
