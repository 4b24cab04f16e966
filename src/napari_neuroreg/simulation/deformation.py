"""How tissue shrinks, turns and bends between the living brain and the fixed block.

It takes any rotation and mirroring, shrinks by 10 to 20% and slightly unevenly, and bends by six
waves of 240 to 900 µm, in the plane and in depth. Folds and the misalignment of one section against
the next are not modelled.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..geometry.transforms import Affine, Transform
from ..geometry.transforms.base import NumericalInverse
from ..model import Array, InputError

#: Long waves carry most of a bend. Amplitude goes with wavelength, so each adds the same strain.
WAVELENGTHS_UM = np.array([900.0, 700.0, 560.0, 450.0, 360.0, 240.0])
#: Shrinkage differs by a few percent between directions.
ANISOTROPY = 0.02


@dataclass(frozen=True, eq=False)
class Deformation(Transform):
    """A smooth bend, then an affine map. The two-photon plane is z = 0 of the living tissue.

    Called on (..., 2) points of that plane, it gives their (..., `ndim`) ex-vivo positions in µm.
    """

    linear: Array  #: (3, 3)
    shift: Array  #: (3,)
    wave_vectors: Array  #: (waves, 2) in radians per µm
    phases: Array  #: (waves,)
    amplitudes: Array  #: (waves, 3) in µm
    ndim: int

    @classmethod
    def random(
        cls,
        rng: np.random.Generator,
        linear: Array,
        centre: Array,
        target: Array,
        bend_um: float,
        sag_um: float,
        ndim: int,
    ) -> "Deformation":
        """Take (3,) `centre` near `target`, bending by about ±`bend_um`, and ±`sag_um` in depth."""
        count = len(WAVELENGTHS_UM)
        heading = rng.uniform(0, 2 * np.pi, count)
        wavelengths = WAVELENGTHS_UM * rng.uniform(0.85, 1.15, count)
        vectors = np.stack([np.sin(heading), np.cos(heading)], 1) * 2 * np.pi / wavelengths[:, None]
        amplitudes = rng.normal(size=(count, 3)) * wavelengths[:, None]
        amplitudes *= np.array([sag_um, bend_um, bend_um]) / np.linalg.norm(amplitudes, axis=0)
        phases = rng.uniform(0, 2 * np.pi, count)
        return cls(linear, target - linear @ centre, vectors, phases, amplitudes, ndim)

    @property
    def dims(self) -> tuple[int, int]:
        return 2, self.ndim

    @property
    def affine(self) -> Affine:
        """The placement without the bend: the best that a pose search can hope to find."""
        return Affine(self.linear[-self.ndim :, 1:], self.shift[-self.ndim :])

    @property
    def inverse(self) -> Transform:
        return NumericalInverse(self, self.affine.inverse)

    def to_dict(self) -> dict[str, Any]:
        raise InputError("A simulated deformation is not saved; simulate it again from its seed.")

    def _apply(self, points: Array) -> Array:
        return self.carry(np.insert(points, 0, 0.0, axis=1))[:, -self.ndim :]

    def carry(self, points: Array) -> Array:
        """Where (..., 3) points of the living tissue end up, in the precision they come in."""
        bent = points + self._bend(points[..., 1:])
        return np.asarray(bent @ self.linear.T.astype(bent.dtype) + self.shift.astype(bent.dtype))

    def unplace(self, points: Array) -> Array:
        """Undo only the affine part, for (..., 3) points."""
        return np.asarray((points - self.shift) @ np.linalg.inv(self.linear).T)

    def _bend(self, flat: Array) -> Array:
        angles = flat @ self.wave_vectors.T.astype(flat.dtype) + self.phases.astype(flat.dtype)
        return np.asarray(np.sin(angles) @ self.amplitudes.astype(flat.dtype))


def placement(
    rng: np.random.Generator, rotation_deg: float, mirror: bool, scale: float, tilt_deg: float
) -> Array:
    """(3, 3): mirror left to right, turn anticlockwise on screen, then tilt in any direction."""
    strain = np.eye(3)
    stretch, shear = rng.uniform(-ANISOTROPY, ANISOTROPY, 2)
    strain[1:, 1:] += [[stretch, shear], [shear, -stretch]]
    turn = Rotation.from_rotvec([np.radians(rotation_deg), 0, 0])
    heading = rng.uniform(0, 2 * np.pi)
    tilt = Rotation.from_rotvec(
        np.radians(tilt_deg) * np.array([0, np.sin(heading), np.cos(heading)])
    )
    flip = np.diag([1, 1, -1 if mirror else 1])
    return np.asarray(scale * (tilt * turn).as_matrix() @ flip @ strain)
