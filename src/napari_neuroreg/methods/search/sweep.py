"""From a rough guess to close ones, by trying every small affine change of it.

Where two images agree only faintly, no part of the field can find its place alone. The whole
field can, and the correlation maps of its parts add up to that of the whole under any such change.
"""

import itertools

import numpy as np
import scipy

from ...geometry.filters import squares_of
from ...geometry.transforms import Affine, Chain, Transform, resample
from ...geometry.windows import correlation_maps
from ...model import Grid, Image

#: The field is cut into at most so many windows each way, none narrower than this.
_WINDOWS, _NARROWEST_UM = 8, 60.0
#: The field is shifted by up to this much. Each slope moves its edge by up to this much, in so many
#: steps, but strains it by no more than this.
_SHIFT_UM, _EDGE_UM, _STEPS, _MAX_STRAIN = 36.0, 40.0, 9, 0.16
#: How far a field that was laid on by hand may be off: the log of its size, and its turn.
_BY_HAND = (-0.26, 0.16), (-0.14, 0.14)
#: Changes that move the field's corners less than this apart are one.
_SAME_UM = 25.0


def swept(moving: Image, fixed: Image, guess: Transform, count: int) -> list[Transform]:
    """The best `count` changes of a guess from one contrast into another, plane or volume."""
    # One sweep strains a wide field too little to undo a wrong size or turn.
    step = 3 * _EDGE_UM / moving.grid.size_um.max()
    sizes, turns = (step * np.arange(np.ceil(low / step), high / step) for low, high in _BY_HAND)
    middle, found = moving.grid.bounds.mean(axis=0), []
    for size, turn in itertools.product(sizes, turns):
        linear = np.exp(size) * np.array(
            [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
        )
        start = Chain((Affine(linear, middle - linear @ middle), guess))
        found += _around(moving, fixed, start, count)
    return [closer for _, closer in sorted(found, key=lambda scored: -scored[0])[:count]]


def shifted(moving: Image, fixed: Image, guess: Affine, reach_um: float) -> Transform:
    """The guess at the shift of up to `reach_um` at which two planes' contrasts agree best.

    The moving one is 0 but for the part of the field that is sought.
    """
    (low, high), pixel_um = moving.grid.bounds, moving.spacing[0]
    reach = round(reach_um / pixel_um)
    wide = Grid.spanning(low - reach * pixel_um, high + reach * pixel_um, pixel_um)
    seen = resample(fixed, guess, wide, fill=0)
    shape = [scipy.fft.next_fast_len(size, real=True) for size in seen.shape]
    spectrum = scipy.fft.rfft2(seen, shape) * scipy.fft.rfft2(moving.data, shape).conj()
    sums = scipy.fft.irfft2(spectrum, shape)[: 2 * reach + 1, : 2 * reach + 1]
    shift = (np.array(np.unravel_index(sums.argmax(), sums.shape)) - reach) * pixel_um
    return Chain((Affine(np.eye(2), shift), guess))


def _around(
    moving: Image, fixed: Image, guess: Transform, count: int
) -> list[tuple[float, Transform]]:
    pixel_um, size_um = moving.spacing[0], moving.grid.size_um
    edge_um = np.minimum(_EDGE_UM, _MAX_STRAIN * size_um / 2)
    shift, slack = round(_SHIFT_UM / pixel_um), int(edge_um.sum() / pixel_um) + 1
    half = round(max(_NARROWEST_UM, size_um.max() / _WINDOWS) / pixel_um / 2)
    axes = (np.arange(min(half, size // 2), size, 2 * half) for size in moving.grid.shape)
    centres = np.array(list(itertools.product(*axes)))

    reach = shift + slack
    low, high = moving.grid.bounds
    wide = Grid.spanning(low - reach * pixel_um, high + reach * pixel_um, pixel_um)
    seen = resample(fixed, guess, wide, fill=0)
    maps = correlation_maps(moving.data, seen, centres, centres + reach, half, reach)
    shifts = squares_of(maps, 2 * shift + 1)

    steps = np.linspace(-1, 1, _STEPS)
    slopes = (
        np.reshape(list(itertools.product(steps, repeat=4)), (-1, 2, 2)) * 2 * edge_um / size_um
    )
    middle = (low + high) / 2
    totals = np.zeros((len(slopes), *shifts.shape[-2:]), np.float32)
    for window, point in zip(shifts, moving.grid.to_um(centres) - middle, strict=True):
        totals += window[*(np.rint(slopes @ point / pixel_um).astype(int) + slack).T]

    best = totals.reshape(len(slopes), -1).argmax(axis=1)
    moves = (np.column_stack(np.divmod(best, 2 * shift + 1)) - shift) * pixel_um
    corners = (moving.grid.lattice(2) - middle) @ slopes.swapaxes(1, 2) + moves[:, None]
    scores, found = totals.max(axis=(1, 2)), list[tuple[float, Transform]]()
    while len(found) < count and np.isfinite(scores.max()):
        row = scores.argmax()
        change = Affine(np.eye(2) + slopes[row], moves[row] - slopes[row] @ middle)
        found.append((float(scores[row]), Chain((change, guess))))
        scores[np.linalg.norm(corners - corners[row], axis=2).mean(axis=1) < _SAME_UM] = -np.inf
    return found
