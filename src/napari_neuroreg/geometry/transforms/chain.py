"""One transform after another."""

from dataclasses import dataclass
from typing import Any

from ...model import Array
from .base import Transform


@dataclass(frozen=True, eq=False, repr=False)
class Chain(Transform):
    """Applies `steps` from the first to the last."""

    steps: tuple[Transform, ...]

    @property
    def dims(self) -> tuple[int, int]:
        return self.steps[0].dims[0], self.steps[-1].dims[1]

    @property
    def torn(self) -> bool:
        return any(step.torn for step in self.steps)

    @property
    def inverse(self) -> "Chain":
        return Chain(tuple(step.inverse for step in reversed(self.steps)))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "chain", "steps": [step.to_dict() for step in self.steps]}

    def _apply(self, points: Array) -> Array:
        for step in self.steps:
            points = step(points)
        return points
