"""Comparing the surroundings of blobs at every rotation, mirroring and scale at once.

A disc around a blob is sampled on rings, and each ring is kept as Fourier harmonics. Turning the
disc only shifts their phases and mirroring conjugates them, so two matrix products give the
correlation of a batch of discs at all angles. Discs are small enough to survive a bend that
spoils the correlation of whole images.
"""

from dataclasses import dataclass, fields
from functools import reduce

import numpy as np
import torch

from ...geometry.bands import DETAIL, SOMATA, Band
from ...model import Array, Image, Progress
from ...model.cores import spread
from .sections import Sections

#: Fixed size over moving size. Tissue shrinks by 10-20%; the rest allows for rough pixel sizes.
SCALE_RANGE = (0.6, 1.5)
#: Hits kept for each moving blob.
_KEPT = 12
#: Fixed discs per batch, so that their scores at all angles stay in the cache.
_BATCH = 256
SAMPLED_AT_ONCE, _TEMPLATES_AT_ONCE = 1024, 8


@dataclass(frozen=True)
class Discs:
    """What is compared, around blobs of a Gaussian of `blob_um`, and how finely."""

    band: Band
    blob_um: float
    radius_um: float
    rings: int
    angles: int
    harmonics: int
    #: Each step of scale moves the rim by about half a soma.
    scales: int = 14


#: Such a disc holds some 50 cells of dense cortex, or one sparse neuron's dendrites.
USUAL = Discs(SOMATA, 2.4, 84.0, 14, 64, 24)
#: For a first look through a volume.
SMALL = Discs(SOMATA, 2.4, 40.0, 7, 32, 14, scales=7)
#: For two stains that share few cells, or only fine structure.
FINE = Discs(DETAIL, 2.0, 84.0, 20, 96, 36)
#: For a side that shows only some of the cells. It takes the rims of those to tell them apart.
SHARP = Discs(Band(2.0, 1.2, 3.0, 20.0, floor=1.0), 2.4, 100.0, 28, 128, 48)
#: For images that agree faintly everywhere, in tissue that is little bent.
WIDE = Discs(SOMATA, 2.4, 130.0, 20, 96, 36)


@dataclass(frozen=True, eq=False)
class Hits:
    """The best fixed discs for each of m moving blobs, best first. Each hit is a whole pose."""

    score: Array  #: (m, k) correlation; in a volume, in deviations of chance
    fixed: Array  #: (m, k, d) µm centre
    linear: Array  #: (m, k, d, 2) the local map from moving to fixed offsets

    def merged(self, other: "Hits") -> "Hits":
        """The best of both. A blob that scored at several tilts is kept at its best."""
        score, fixed, linear = (
            np.concatenate([getattr(self, c.name), getattr(other, c.name)], axis=1)
            for c in fields(self)
        )
        same = (fixed[:, :, None] == fixed[:, None]).all(axis=-1)
        score = np.where((same & (score[:, None] > score[:, :, None])).any(axis=2), 0, score)
        best = np.arange(len(score))[:, None], np.argsort(-score, axis=1, kind="stable")[:, :_KEPT]
        return Hits(score[best], fixed[best], linear[best])


class DiscMatcher:
    """Holds the discs around (m, 2) `blobs` of the moving contrast, and a fixed contrast.

    The moving discs are drawn along the (2, 2) `axes`, and so are ellipses for a stretched image.
    A fixed volume has been blurred along its `smooth_axis`, or nearly so.
    """

    def __init__(
        self,
        moving: Image,
        blobs: Array,
        axes: Array,
        fixed: Image,
        kind: Discs,
        device: torch.device,
        smooth_axis: int = 0,
    ) -> None:
        self._kind, self._axes, self._device = kind, axes, device
        self._fixed = Sections(fixed, device, smooth_axis)
        # A field that is not much larger than a disc would leave the outer rings empty.
        self._radii = np.linspace(
            8, min(kind.radius_um, 0.45 * moving.grid.size_um.min()), kind.rings
        )
        self._scales = np.geomspace(*SCALE_RANGE, kind.scales)
        self._angles = np.arange(kind.angles) * 2 * np.pi / kind.angles
        odd_then_even = np.arange(1, kind.harmonics + 1).reshape(-1, 2).T.ravel()
        phase = np.outer(self._angles, odd_then_even)
        #: (angles, harmonics * 2): turns a ring into harmonics, and harmonics into angles.
        self._waves = self._tensor(np.stack([np.cos(phase), -np.sin(phase)], -1)).flatten(1)

        plane = Sections(moving, device)
        discs = spread(lambda scale: self._discs(plane, blobs, axes / scale), list(self._scales))
        real, imaginary = torch.stack(discs).permute(3, 1, 0, 2).chunk(2, dim=-1)
        # They take up to 100 MB, so they are filled in place: part, mirroring, scale, part, ring.
        templates = real.new_empty(*real.shape[:2], 2, 2, len(self._scales), 2, kind.rings)

        def fill(rows: slice) -> None:
            plain, signed = real[rows].contiguous(), imaginary[rows].contiguous()
            parts = templates[rows]
            parts[:, :, 0, :, :, 0] = parts[:, :, 1, :, :, 1] = plain[:, :, None]
            parts[:, :, 0, 0, :, 1] = parts[:, :, 1, 1, :, 0] = signed
            parts[:, :, 0, 1, :, 1] = parts[:, :, 1, 0, :, 0] = -signed

        spread(fill, self._pieces(len(blobs), _TEMPLATES_AT_ONCE))
        #: (m, harmonics, 2 * variants, 2 * rings): multiplies by each variant's conjugate.
        self._templates = templates.flatten(5).flatten(2, 4)
        #: (harmonics, 2 * rings, 2 * rings): the covariance of the moving discs, for a volume.
        self._chance: torch.Tensor | None = None
        if fixed.ndim == 3:
            rows = self._templates.transpose(0, 1).flatten(1, 2)
            self._chance = rows.mT @ rows / rows.shape[1]

    def hits(
        self, blobs: Array, axes: Array, progress: Progress, among: torch.Tensor | None = None
    ) -> Hits:
        """Match against discs around (n, d) fixed `blobs`, in the plane of the (d, 2) `axes`.

        `among` are (m, k) rows of those: the only ones that each moving blob is compared with.
        """
        if among is None and len(blobs) > SAMPLED_AT_ONCE:
            parts = np.split(blobs, range(SAMPLED_AT_ONCE, len(blobs), SAMPLED_AT_ONCE))
            return reduce(Hits.merged, (self.hits(part, axes, progress) for part in parts))
        batches = self._fixed_discs(blobs, axes)
        by_blob = torch.cat(batches, 2).permute(2, 0, 1).contiguous()

        def own_scores(rows: slice) -> torch.Tensor:
            progress.check()
            assert among is not None
            own = by_blob[among[rows]].permute(0, 2, 3, 1)
            return torch.stack(list(map(self._best_scores, self._templates[rows], own)))

        if among is None:
            scores = self._scores(batches, progress)
        else:
            scores = torch.cat(spread(own_scores, self._pieces(len(among), _TEMPLATES_AT_ONCE)))
        rows = scores.topk(min(_KEPT, scores.shape[1]), dim=1).indices
        return self._posed(blobs, by_blob, rows if among is None else among.gather(1, rows), axes)

    def shortlist(
        self, blobs: Array, planes: list[Array], count: int, progress: Progress
    ) -> torch.Tensor:
        """(m, count): the rows of the fixed `blobs` that score best in any of the `planes`."""
        scores = [self._scores(self._fixed_discs(blobs, axes), progress) for axes in planes]
        return torch.stack(scores).amax(0).topk(min(count, len(blobs)), dim=1).indices

    def _fixed_discs(self, blobs: Array, axes: Array) -> list[torch.Tensor]:
        """The discs in batches. Those of a volume are scaled to score alike by chance.

        A volume has parts of coarser and finer grain. A coarse disc has fewer independent values,
        so it would score higher with every moving disc, and crowd out the true hits.
        """

        def batch(part: slice) -> torch.Tensor:
            discs = self._discs(self._fixed, blobs[part], axes).contiguous()
            if self._chance is None:
                return discs
            return discs / (self._chance @ discs * discs).sum((0, 1)).sqrt().clamp(min=1e-9)

        return spread(batch, self._pieces(len(blobs), _BATCH))

    def _scores(self, batches: list[torch.Tensor], progress: Progress) -> torch.Tensor:
        """(m, n): each moving blob's best score with each fixed disc."""

        def scored(rows: slice) -> torch.Tensor:
            progress.check()
            templates = self._templates[rows]
            scores = [[self._best_scores(t, batch) for t in templates] for batch in batches]
            return torch.cat(list(map(torch.stack, scores)), 1)

        return torch.cat(spread(scored, self._pieces(len(self._templates), _TEMPLATES_AT_ONCE)))

    def _posed(self, blobs: Array, by_blob: torch.Tensor, rows: torch.Tensor, axes: Array) -> Hits:
        """Each moving blob's (m, k) `rows` of the fixed blobs, best first and at their poses."""
        parts = spread(
            lambda some: self._best_poses(self._templates[some], by_blob[rows[some]]),
            self._pieces(len(rows), _TEMPLATES_AT_ONCE),
        )
        score, pose = (torch.cat(column) for column in zip(*parts, strict=True))
        score, order = score.topk(score.shape[1], dim=1)
        poses, chosen = (column.gather(1, order).cpu().numpy() for column in (pose, rows))
        shape = len(self._angles), 2, len(self._scales)
        step, mirrored, size = np.unravel_index(poses, shape)
        cos, sin = np.cos(self._angles[step]), np.sin(self._angles[step])
        sign = 1 - 2 * mirrored
        turn = np.stack([cos * sign, sin, -sin * sign, cos], -1).reshape(*cos.shape, 2, 2)
        linear = axes @ turn @ np.linalg.inv(self._axes) * self._scales[size][..., None, None]
        return Hits(score.cpu().numpy(), blobs[chosen], linear)

    def _best_poses(self, templates: torch.Tensor, discs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """(m, k) each: m moving blobs' best scores with k discs of their own, and those poses."""
        count, kept = discs.shape[:2]
        spectrum = templates @ discs.permute(0, 2, 3, 1)
        scores = self._waves @ spectrum.view(count, 2 * self._kind.harmonics, -1)
        return tuple(scores.view(count, -1, kept).max(1))

    def _best_scores(self, template: torch.Tensor, discs: torch.Tensor) -> torch.Tensor:
        """(n,): one moving blob's best score with each disc. Half a turn negates odd harmonics."""
        odd, even = torch.bmm(template, discs).view(2, self._kind.harmonics, -1)
        waves = self._waves[: len(self._angles) // 2].chunk(2, dim=1)
        scores = (waves[0] @ odd).abs_()
        return scores.addmm_(waves[1], even).view(-1, discs.shape[2]).amax(0)

    def _discs(self, sections: Sections, centres: Array, axes: Array) -> torch.Tensor:
        """(harmonics, 2 * rings, n): unit-length descriptors, real parts before imaginary."""
        angle, rings = self._angles, self._kind.rings
        offsets = self._radii[:, None, None] * np.stack([np.sin(angle), np.cos(angle)], -1) @ axes.T
        values = sections.at(centres, offsets.reshape(-1, len(axes)))
        area = self._tensor(np.sqrt(self._radii))[:, None]
        discs = (values.view(len(centres), rings, len(angle)) * area) @ self._waves
        discs = torch.nn.functional.normalize(discs.flatten(1), dim=1)
        return discs.view(-1, rings, self._kind.harmonics, 2).permute(2, 3, 1, 0).flatten(1, 2)

    def _pieces(self, length: int, step: int) -> list[slice]:
        """A GPU has no cache to fit, and prefers few large products."""
        step = step if self._device.type == "cpu" else length
        return [slice(start, start + step) for start in range(0, length, step)]

    def _tensor(self, values: Array) -> torch.Tensor:
        # A reversed axis of length 1 counts as contiguous for NumPy, but not for torch.
        values = values.copy() if min(values.strides) < 0 else values
        return torch.from_numpy(np.require(values, np.float32, ["C", "W"])).to(self._device)
