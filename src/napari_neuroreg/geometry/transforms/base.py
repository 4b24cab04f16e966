"""What every transform can do, and the numerical inverse that the curved ones share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model import Array, InputError

#: The inverse stops once its steps are this short; far below any pixel.
_INVERSE_TOLERANCE_UM = 1e-7
_INVERSE_ITERATIONS = 60
_DIFFERENCE_UM = 1e-3


class Transform(ABC):
    """A map from (..., d) points to (..., e) points, in µm and float64."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.dims[0]}D to {self.dims[1]}D, in µm>"

    @property
    @abstractmethod
    def dims(self) -> tuple[int, int]:
        """(d, e): how many coordinates go in and come out."""

    @abstractmethod
    def _apply(self, points: Array) -> Array:
        """Map (n, d) points."""

    @property
    @abstractmethod
    def inverse(self) -> "Transform":
        """The way back. For a plane in a volume it gives the plane's nearest point."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain data for `transform_from_dict`."""

    @property
    def torn(self) -> bool:
        """Whether the map jumps somewhere, as across a tear."""
        return False

    def __call__(self, points: ArrayLike) -> Array:
        points = np.asarray(points, float)
        ndim_in, ndim_out = self.dims
        if points.shape[-1:] != (ndim_in,):
            raise InputError(f"Points must have shape (..., {ndim_in}), not {points.shape}.")
        return self._apply(points.reshape(-1, ndim_in)).reshape(*points.shape[:-1], ndim_out)

    def jacobian(self, points: ArrayLike) -> Array:
        """(..., e, d): the derivative at each point.

        Parameters
        ----------
        points : (..., d) array
            In µm.
        """
        points = np.asarray(points, float)[..., None, :]
        steps = np.eye(self.dims[0]) * _DIFFERENCE_UM
        slopes = (self(points + steps) - self(points - steps)) / (2 * _DIFFERENCE_UM)
        return np.swapaxes(slopes, -1, -2)


@dataclass(frozen=True, eq=False, repr=False)
class NumericalInverse(Transform):
    """Solves `forward(p) = point` by damped Gauss-Newton steps from `start(point)`."""

    forward: Transform
    start: Callable[[Array], Array]

    @property
    def dims(self) -> tuple[int, int]:
        return self.forward.dims[::-1]

    @property
    def torn(self) -> bool:
        return self.forward.torn

    @property
    def inverse(self) -> Transform:
        return self.forward

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "inverse", "of": self.forward.to_dict()}

    def _apply(self, points: Array) -> Array:
        solution = self.start(points)
        miss = points - self.forward(solution)
        stride = np.ones(len(points))
        active = np.flatnonzero(np.isfinite(miss).all(axis=1))
        for _ in range(_INVERSE_ITERATIONS):
            if not len(active):
                break
            slope = self.forward.jacobian(solution[active])
            transposed = np.swapaxes(slope, 1, 2)
            # The tiny ridge keeps the step finite on the crease of a fold.
            normal = transposed @ slope + 1e-12 * np.eye(self.dims[1])
            step = np.linalg.solve(normal, transposed @ miss[active, :, None])[..., 0]
            step *= stride[active, None]
            new_miss = points[active] - self.forward(solution[active] + step)
            better = (new_miss**2).sum(axis=1) < (miss[active] ** 2).sum(axis=1)
            solution[active[better]] += step[better]
            miss[active[better]] = new_miss[better]
            stride[active] = np.where(better, np.minimum(2 * stride[active], 1), stride[active] / 4)
            active = active[np.abs(step).max(axis=1) > _INVERSE_TOLERANCE_UM]
        return solution
