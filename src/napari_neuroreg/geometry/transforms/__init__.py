"""Maps between µm coordinates: fitting them, inverting them, and pulling images through them."""

from .affine import Affine
from .base import Transform
from .chain import Chain
from .kinds import transform_from_dict
from .pieces import Pieces
from .resampling import Resampler, resample, sample
from .spline import ThinPlateSpline
from .surface import Lifted, Surface
from .velocity import Diffeomorphism

__all__ = [
    "Affine",
    "Chain",
    "Diffeomorphism",
    "Lifted",
    "Pieces",
    "Resampler",
    "Surface",
    "ThinPlateSpline",
    "Transform",
    "resample",
    "sample",
    "transform_from_dict",
]
