"""Optical sections of a tissue, as detector counts."""

import numpy as np
from scipy import ndimage

from ..model import Array, Grid
from .microscopes import Microscope
from .tissue import Bodies, Tissue

#: Light from further than this many standard deviations of the section is left out.
SECTION_REACH = 2.5
HALO_UM = 4.5
STREAK_UM = 70.0
SHADING_UM = 70.0
MOTTLE_UM = 8.0
GRAIN_UM = 3.0
#: Counts at the detector's ceiling, above the offset: a 12-bit camera.
FULL_SCALE = 4000.0
#: The variance of the read noise, in photons.
READ_VARIANCE = 2.0


class Camera:
    """Takes sections of `tissue` on the 2D `grid`, all under the same uneven illumination."""

    def __init__(
        self, rng: np.random.Generator, tissue: Tissue, microscope: Microscope, grid: Grid
    ) -> None:
        self._rng, self._tissue, self._scope, self._grid = rng, tissue, microscope, grid
        inside = np.flatnonzero(grid.contains(tissue.neurites[:, 1:]))
        order = inside[np.argsort(tissue.neurites[inside, 0])]
        self._depths = tissue.neurites[order, 0]
        self._pixels = grid.to_pixels(tissue.neurites[order, 1:]).astype(np.float32)
        light = tissue.calibres[order] * microscope.neurite[tissue.owners[order]]
        self._light = (light / np.prod(grid.spacing)).astype(np.float32)
        self._illumination = self._uneven_light()
        if microscope.mottle:
            self._illumination *= np.exp(self._patches(MOTTLE_UM, microscope.mottle))
        self._haze = microscope.haze * self._uneven_light()

    def section(self, z_um: float) -> Array:
        """The uint16 image of the section at depth `z_um`."""
        return self._detect(self._optics(self._fluorescence(z_um)))

    def _fluorescence(self, z_um: float) -> Array:
        tissue, scope = self._tissue, self._scope
        somata, cytoplasm = self._draw(tissue.somata, z_um, np.ones(1), scope.cytoplasm)
        (nuclei,) = self._draw(tissue.nuclei, z_um, scope.nucleus - scope.cytoplasm)
        (vessels,) = self._draw(tissue.vessels, z_um, np.ones(1))
        between = self._neurites(z_um) + np.float32(scope.neuropil)
        if tissue.kind == "dense":
            between *= np.maximum(1 - somata, 0)
        if scope.grain:
            cytoplasm, nuclei = self._textured(cytoplasm + nuclei, somata), np.zeros_like(nuclei)
        if scope.specks_per_mm3:
            between += self._specks(z_um)
        light = np.maximum(between + cytoplasm + nuclei, 0)
        return np.asarray(light * (1 - np.float32(scope.vessel_darkness) * np.minimum(vessels, 1)))

    def _textured(self, cells: Array, somata: Array) -> Array:
        """The cells' light, uneven or gathered into spots."""
        scope = self._scope
        if not scope.puncta_per_um2:
            return np.asarray(cells * np.exp(self._patches(GRAIN_UM, scope.grain)))
        ground, spots = scope.neuropil * somata, scope.puncta_per_um2 * np.prod(self._grid.spacing)
        counts = self._rng.poisson(np.maximum(cells - ground, 0) * spots)
        return np.asarray(ground + counts / spots, np.float32)

    def _specks(self, z_um: float) -> Array:
        rng, scope = self._rng, self._scope
        reach = SECTION_REACH * scope.depth_um
        low, high = np.column_stack([[z_um - reach, z_um + reach], self._grid.bounds])
        count = rng.poisson(scope.specks_per_mm3 * np.prod(high - low) * 1e-9)
        specks = Bodies(
            rng.uniform(low, high, (count, 3)),
            rng.lognormal(0.3, 0.3, count).clip(0.8, 2.5),
            np.eye(2) + rng.normal(0, 0.15, (count, 2, 2)),
        )
        brightness = scope.speck_brightness * scope.depth_um * rng.lognormal(0, 0.6, count)
        return self._draw(specks, z_um, brightness)[0]

    def _draw(self, bodies: Bodies, z_um: float, *brightness: Array) -> list[Array]:
        """For each brightness, the sum over bodies of it times their share of the section."""
        grid, depth = self._grid, self._scope.depth_um
        height, width = grid.shape
        images = [np.zeros(height * width, np.float32) for _ in brightness]
        dz = bodies.centres[:, 0] - z_um
        near = np.flatnonzero(np.abs(dz) < bodies.radii + SECTION_REACH * depth)
        pixels = grid.to_pixels(bodies.centres[near, 1:])
        reach = np.ceil(bodies.extent * bodies.radii[near] / min(grid.spacing)).astype(int)
        seen = np.all((pixels > -reach[:, None]) & (pixels < reach[:, None] + grid.shape), axis=1)
        for half in np.unique(reach[seen]):
            group = seen & (reach == half)
            rows, centres = near[group], pixels[group]
            index = np.rint(centres).astype(int)[:, :, None] + np.arange(-half, half + 1)
            offset = (index - centres[:, :, None]) * np.array(grid.spacing)[:, None]
            # A huge offset puts the pixels beyond the image's edge outside every body.
            offset[(index < 0) | (index >= np.array(grid.shape)[:, None])] = 1e4
            y, x = offset.astype(np.float32).transpose(1, 0, 2)
            (a, b), (c, d) = bodies.shapes[rows].astype(np.float32).transpose(1, 2, 0)[..., None]
            squared = bodies.radii[rows, None, None].astype(np.float32) ** 2
            squared = squared - ((a * y)[:, :, None] + (b * x)[:, None]) ** 2
            squared -= ((c * y)[:, :, None] + (d * x)[:, None]) ** 2
            inside = squared > 0
            area = inside.sum((1, 2))
            chord = np.sqrt(squared[inside])
            middle = dz[rows].astype(np.float32).repeat(area)
            # tanh(0.85 t) is within 2% of erf(t / sqrt 2), and much cheaper.
            slope = np.float32(0.85 / depth)
            share = (np.tanh(slope * (middle + chord)) - np.tanh(slope * (middle - chord))) / 2
            flat = (index[:, 0, :, None] * width + index[:, 1, None, :])[inside]
            for image, values in zip(images, brightness, strict=True):
                weights = np.broadcast_to(values, len(dz))[rows].astype(np.float32)
                np.add.at(image, flat, share * weights.repeat(area))
        return [image.reshape(grid.shape) for image in images]

    def _neurites(self, z_um: float) -> Array:
        depth = self._scope.depth_um
        limits = np.array([-1, 1]) * SECTION_REACH * depth + z_um
        near = slice(*np.searchsorted(self._depths, limits.astype(np.float32)))
        light = self._light[near] * np.exp(-0.5 * ((self._depths[near] - z_um) / depth) ** 2)
        # Neuropil fills the section however thick it is; a lone dendrite does not.
        light /= np.sqrt(2 * np.pi) * depth if self._tissue.kind == "dense" else 2
        corner = np.floor(self._pixels[near])
        down, right = (self._pixels[near] - corner).T
        height, width = np.add(self._grid.shape, 2)
        flat = (corner.astype(int) + 1) @ [width, 1]
        image = np.zeros(height * width, np.float32)
        for row, row_share in ((0, 1 - down), (width, down)):
            for column, share in ((0, 1 - right), (1, right)):
                np.add.at(image, flat + row + column, (light * row_share * share).astype("f4"))
        return image.reshape(height, width)[1:-1, 1:-1]

    def _optics(self, light: Array) -> Array:
        scope, spacing = self._scope, np.array(self._grid.spacing)
        light = ndimage.gaussian_filter(light, scope.blur_um / spacing, truncate=3)
        if scope.halo:
            halo = ndimage.gaussian_filter(light, HALO_UM / spacing, truncate=3)
            light += np.float32(scope.halo) * (halo - light)
        if scope.streaks:
            glare = np.maximum(light - 2, 0)
            light += scope.streaks * ndimage.uniform_filter1d(glare, int(STREAK_UM / spacing[1]))
        if scope.negative:
            light = 2 / (1 + light**2)
        stripes = ndimage.gaussian_filter1d(self._rng.normal(0, 2, len(light)), 1.2)
        gain = np.exp(scope.stripes * stripes).astype(np.float32)[:, None]
        return np.asarray((light + self._haze) * self._illumination * gain)

    def _detect(self, light: Array) -> Array:
        scope, spacing = self._scope, self._grid.spacing
        rows = np.arange(len(light))
        if scope.row_um > spacing[0]:
            # Each coarse row is read at its middle, so that repeating it shifts nothing.
            coarse = scope.row_um / spacing[0]
            rows = (rows / coarse).astype(int)
            middles = np.bincount(rows, np.arange(len(rows))) / np.bincount(rows)
            light = (light[np.floor(middles).astype(int)] + light[np.ceil(middles).astype(int)]) / 2
        photons = float(scope.photons * np.prod(spacing))
        # At tens of photons a pixel, shot noise is as good as Gaussian.
        variance = light / photons + READ_VARIANCE / photons**2 + (scope.speckle * light) ** 2
        light = light + np.sqrt(variance) * self._rng.standard_normal(light.shape, np.float32)
        counts = np.minimum(light, scope.ceiling) * (FULL_SCALE / scope.ceiling) + scope.offset
        return np.asarray(np.maximum(counts, 0).astype(np.uint16)[rows])

    def _uneven_light(self) -> Array:
        """Smooth random shading, darker towards the corners."""
        y, x = (np.linspace(-1, 1, n) ** 2 for n in self._grid.shape)
        shade = self._patches(SHADING_UM, self._scope.shading)
        return np.asarray(np.exp(shade - self._scope.vignette * (y[:, None] + x)), np.float32)

    def _patches(self, size_um: float, spread: float) -> Array:
        """Gaussian bumps of random heights on a lattice `size_um` apart."""
        down, across = (
            np.exp(-((1.3 * (axis[:, None] - np.arange(-1, axis[-1] + 2))) ** 2))
            for axis in (
                np.arange(n, dtype=np.float32) * step / size_um
                for n, step in zip(self._grid.shape, self._grid.spacing, strict=True)
            )
        )
        heights = self._rng.normal(0, spread, (down.shape[1], across.shape[1]))
        return np.asarray(down @ heights @ across.T, np.float32)
