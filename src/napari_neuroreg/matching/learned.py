"""The learned matcher (Li et al.): hybrid features, LightGlue and GCCM, then a sub-pixel polish."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree

from ..devices import on_device
from ..model import Array, FitError, Image, Matches, Progress, Settings, State
from ..transforms import ThinPlateSpline, Transform
from ..transforms.smoothing import Smoother
from .contrast import SPACING_UM, contrast
from .correlation import polish
from .features import Features, extract
from .gccm import verified
from .lightglue import pair_features
from .networks import Networks, load_networks
from .posed import PosedPair, pose_pair

#: The fixed image is searched this far beyond the moving field.
_MARGIN_UM = 42.0
#: Unrelated images give clumps of matches that agree. A first round that keeps no more than they
#: can has found nothing; docs/benchmarks/learned.md shows what they reach.
_CHANCE_MATCHES = 25
_CHANCE_SHARE = 0.015
#: While a round stretches the fixed image by more than this, another follows on the new warp.
_SETTLED_STRAIN = 0.1
_MAX_ROUNDS = 4
#: The fit between rounds is stiff and coarse, as unpolished matches are a few µm off.
_STIFFNESS = 0.05
_CENTRES = 80
#: Keypoints on a dendrite can slide along it, so the polish looks further than they are off.
_POLISH_REACH_UM = 7.0
#: Where fewer of the matches than this have a correlation peak, the peaks are chance: the two
#: stains do not look alike, and only the networks can match them.
_MIN_POLISHED_SHARE = 0.25
#: A match without a peak is left out if one with a peak is this near, unless LightGlue is sure.
_COVERED_UM = 30.0
_SURE_SCORE = 0.7


def match_learned(
    moving: Image, fixed: Image, guess: Transform, settings: Settings, progress: Progress
) -> Matches:
    """Matches between two planes that `guess` aligns to some tens of µm.

    Those that GCCM doubts are `pruned`, and so are all if they are no more than chance gives.
    Raises `InputError` for a model that cannot be loaded.
    """

    def run(device: torch.device) -> Matches:
        with progress.step("load"):
            networks = load_networks(settings, device, progress)
        return Matcher(networks, moving, fixed, settings.seed, progress).match(guess)

    return on_device(run, settings.device, progress)


@dataclass(frozen=True, eq=False)
class Matcher:
    """The steps of `match_learned` for one pair of planes."""

    networks: Networks
    moving: Image
    fixed: Image
    seed: int
    progress: Progress

    def match(self, guess: Transform) -> Matches:
        own = None
        for done in range(1, _MAX_ROUNDS + 1):
            pair = self.posed(guess)
            own, other = (
                self.features(pair.moving) if own is None else own,
                self.features(pair.fixed),
            )
            # GCCM judges them on the posed grid, where the bend known so far is undone.
            posed = self.verify(self.propose(own, other, pair))
            found = replace(posed, fixed=guess(posed.fixed))
            fit = _rough_fit(found, max(_CHANCE_MATCHES, _CHANCE_SHARE * min(len(own), len(other))))
            if fit is None:
                return found.with_state(found.ids, State.PRUNED)
            self.progress.update(done / (done + 1))
            if _strain(guess, fit, found.moving[found.kept]) < _SETTLED_STRAIN:
                break
            guess = fit
        assert fit is not None
        return self._polished(found, fit)

    def posed(self, guess: Transform) -> PosedPair:
        return pose_pair(self.moving, self.fixed, guess, SPACING_UM, _MARGIN_UM)

    def features(self, plane: Array) -> Features:
        networks = self.networks
        return extract(contrast(plane), networks.superpoint, networks.backbone, self.progress)

    def propose(self, own: Features, other: Features, pair: PosedPair) -> Matches:
        """LightGlue's matches, with both ends in µm of the pair's grid."""
        rows, columns, score = pair_features(self.networks.glue, own, other, self.progress)
        to_um = pair.grid.to_um
        return Matches.proposed(to_um(own.pixels[rows]), to_um(other.pixels[columns]), score)

    def verify(self, matches: Matches) -> Matches:
        return verified(self.networks.gccm, matches, self.seed, self.progress)

    def _polished(self, matches: Matches, fit: Transform) -> Matches:
        self.progress.check()
        moved, peaked = polish(self.moving, self.fixed, matches, fit, reach_um=_POLISH_REACH_UM)
        if peaked[matches.kept].mean() < _MIN_POLISHED_SHARE:
            return matches
        moved = replace(
            self.verify(replace(moved, fixed=fit.inverse(moved.fixed))), fixed=moved.fixed
        )
        covered = KDTree(moved.moving[moved.kept & peaked]).query(moved.moving)[0] < _COVERED_UM
        moved = moved[peaked | ~covered | ~moved.kept | (moved.score >= _SURE_SCORE)]
        return replace(moved, ids=np.arange(len(moved)))


def _rough_fit(matches: Matches, chance: float) -> Transform | None:
    """The fit of the kept matches, if they are more than `chance` and define one."""
    kept = matches[matches.kept]
    if len(kept) <= chance:
        return None
    try:
        smoother = Smoother(kept.moving, kept.fixed, centres=_CENTRES)
    except FitError:
        return None
    return ThinPlateSpline.solve(smoother, _STIFFNESS)


def _strain(before: Transform, after: Transform, points: Array) -> float:
    """How much of a stretch or turn lies between two maps, where they differ most."""
    slopes = before.jacobian(points)
    change = np.linalg.norm(after.jacobian(points) - slopes, axis=(1, 2))
    return float(np.percentile(change / np.linalg.norm(slopes, axis=(1, 2)), 97))
