"""Every other line shifted along itself, as a scanner leaves that records in both directions."""

import numpy as np
import scipy

from ...model import Array

#: A smaller offset only blurs a little, and is left.
_MIN_OFFSET_PX = 1.0
#: The largest offset that is looked for, as a share of a line.
_MAX_OFFSET = 0.08
#: Detail along a line is what remains of it after the mean over this many pixels is taken off.
_DETAIL_PX = 15
#: The lines are judged in this many groups, each by itself.
_GROUPS = 8
#: The shifted lines must fit their neighbours better than the unshifted by this many standard
#: errors between the groups.
_MIN_SIGNIFICANCE = 6.0
#: They must also fit this well: better than noise can by chance.
_MIN_CORRELATION = 0.1
#: The offset is measured on a central square of at most this side.
_SAMPLE_PX = 1024


def line_offset(planes: Array) -> float:
    """How many pixels the odd rows of (..., y, x) lie to the right of the even; 0 if they do not.

    Each row is compared with the sum of the two beside it, so that slanted tissue cancels out.
    """
    top, left = (max(length - _SAMPLE_PX, 0) // 4 * 2 for length in planes.shape[-2:])
    rows = np.array(planes[..., top : top + _SAMPLE_PX, left : left + _SAMPLE_PX], "f4", order="C")
    height, width = rows.shape[-2:]
    reach = int(_MAX_OFFSET * width) + 1
    finite = np.isfinite(rows)
    if height < 4 * _GROUPS or reach < 3 or not finite.any():
        return 0.0
    if not finite.all():
        rows[~finite] = np.median(rows[finite])
    rows -= scipy.ndimage.uniform_filter1d(rows, _DETAIL_PX, axis=-1)
    # A few bright cells must not outvote the rest.
    rows = np.tanh(rows / (3 * np.abs(rows).mean() or 1))
    odd = rows[..., 1:-1:2, :]
    beside = rows[..., :-2:2, :] + rows[..., 2::2, :]
    size = scipy.fft.next_fast_len(width + reach, True)
    cross = scipy.fft.rfft(odd, size) * np.conj(scipy.fft.rfft(beside, size))
    groups = [
        part.reshape(-1, part.shape[-1]).sum(0) for part in np.array_split(cross, _GROUPS, -2)
    ]
    lags = np.arange(-reach, reach + 1)
    fits = scipy.fft.irfft(groups, size)[:, lags]
    total = fits.sum(axis=0)
    best = int(total[1:-1].argmax()) + 1
    gains = fits[:, best] - fits[:, reach]
    significant = gains.mean() > _MIN_SIGNIFICANCE * gains.std(ddof=1) / np.sqrt(_GROUPS)
    if not significant or total[best] < _MIN_CORRELATION * np.linalg.norm(odd) * np.linalg.norm(
        beside
    ):
        return 0.0
    offset = float(lags[best]) + vertex(*total[best - 1 : best + 2])
    return round(offset, 1) if round(abs(offset), 1) >= _MIN_OFFSET_PX else 0.0


def realigned(planes: Array, offset: float, first_row: int = 0) -> Array:
    """A float (..., y, x) with the even and the odd rows each moved half of the way to the other.

    Cells so stay where they were drawn. `first_row` is the number of its first row in the image.
    """
    out = np.empty_like(planes)
    for parity in (0, 1):
        rows = np.s_[..., (parity - first_row) % 2 :: 2, :]
        whole, fraction = divmod(offset * (parity - 0.5), 1)
        columns = np.arange(planes.shape[-1]) + int(whole)
        near, far = (planes[rows].take(index, -1, mode="clip") for index in (columns, columns + 1))
        out[rows] = near + fraction * (far - near) if fraction else near
    return out


def vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three equally spaced values peaks, relative to the middle."""
    curvature = before - 2 * peak + after
    return float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature < 0 else 0.0
