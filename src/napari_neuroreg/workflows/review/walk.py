"""A way through a queue that is reordered after every decision."""

from collections.abc import Callable

import numpy as np

from ...model import Array


class Walk:
    """Offers each item of `queue()` once, and remembers the way back."""

    def __init__(self, queue: Callable[[], Array]) -> None:
        self._queue = queue
        self._visited: list[int] = []

    @property
    def here(self) -> int | None:
        return self._visited[-1] if self._visited else None

    @property
    def upcoming(self) -> int | None:
        """The most urgent item that has not been visited."""
        queue = self._queue()
        waiting = queue[~np.isin(queue, self._visited)]
        return int(waiting[0]) if len(waiting) else None

    def forward(self) -> int | None:
        """Go to the next item; after the last, to those that were skipped. None if all are done."""
        if self.upcoming is None:
            self.restart()
        if (item := self.upcoming) is not None:
            self._visited.append(item)
        return item

    def back(self, current: int | None) -> int | None:
        """The item before `current`, or the last visited if `current` is off the way."""
        if len(self._visited) > 1 and current == self.here:
            self._visited.pop()
        return self.here

    def restart(self) -> None:
        self._visited.clear()
