"""The learned matcher (Li et al.): hybrid features, LightGlue and GCCM, then a sub-pixel polish."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree

from ...geometry.posed import PosedPair, pose_pair
from ...geometry.transforms import ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import Smoother
from ...model import Array, FitError, Image, Matches, Progress, Settings, State
from ...model.cores import spread
from ..nets.devices import on_device
from .contrast import SPACING_UM, contrast
from .correlation import polish
from .features import Features, extract
from .gccm import MIN_MATCHES, verified
from .lightglue import pair_features
from .networks import Networks, load_networks

#: The fixed image is searched this far beyond the moving field.
_MARGIN_UM = 42.0
#: Unrelated images give clumps of matches that agree. A first round that keeps no more than they
#: can has found nothing; the placement itself is judged by the acceptance test.
_CHANCE_MATCHES = 35
#: Shares of the keypoints: what chance gives in a large field, and at most in a tiny one.
_CHANCE_SHARE, _MAX_CHANCE_SHARE = 0.02, 0.2
#: Another round follows on the new warp, unless the fit strains this share of the field by less
#: than this, and moves it by less than the margin.
_SETTLED_SHARE, _SETTLED_STRAIN = 0.95, 0.1
_MAX_ROUNDS = 4
#: The fit between rounds is stiff and coarse, as unpolished matches are a few µm off.
_STIFFNESS = 0.05
_CENTRES = 80
#: Keypoints on a dendrite can slide along it, so the polish looks further than they are off.
_POLISH_REACH_UM = 7.0
#: Where fewer of the matches than this have a correlation peak, the peaks are chance: the two
#: stains do not look alike, and only the networks can match them.
_MIN_POLISHED_SHARE = 0.25
#: A match without a peak is left out if one with a peak is this near.
_COVERED_UM = 30.0


def match_learned(
    moving: Image, fixed: Image, guess: Transform, settings: Settings, progress: Progress
) -> Matches:
    """Matches between two planes that `guess` aligns to some tens of µm.

    Those that GCCM finds inconsistent are `pruned`, as are all if chance gives as many.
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
        pair = self.posed(guess)
        moving, fixed = spread(self.features, (pair.moving, pair.fixed))
        best, fit = self._round(moving, fixed, pair)
        for done in range(1, _MAX_ROUNDS):
            if fit is None or _settled(guess, fit, pair.grid.to_um(moving.pixels)):
                break
            self.progress.update(done / _MAX_ROUNDS)
            pair = self.posed(fit)
            found, refit = self._round(moving, self.features(pair.fixed), pair)
            if found.kept.sum() <= best.kept.sum():
                break
            guess, best, fit = fit, found, refit
        return best if fit is None else self._polished(best, fit)

    def posed(self, guess: Transform) -> PosedPair:
        return pose_pair(self.moving, self.fixed, guess, SPACING_UM, _MARGIN_UM)

    def features(self, plane: Array) -> Features:
        networks = self.networks
        return extract(contrast(plane), networks.superpoint, networks.backbone, self.progress)

    def propose(self, moving: Features, fixed: Features, pair: PosedPair) -> Matches:
        """LightGlue's matches, with both ends in µm of the pair's grid."""
        rows, columns, score = pair_features(self.networks.glue, moving, fixed, self.progress)
        to_um = pair.grid.to_um
        return Matches.proposed(to_um(moving.pixels[rows]), to_um(fixed.pixels[columns]), score)

    def verify(self, matches: Matches) -> Matches:
        return verified(self.networks.gccm, matches, self.seed, self.progress)

    def _round(
        self, moving: Features, fixed: Features, pair: PosedPair
    ) -> tuple[Matches, Transform | None]:
        """Verified matches and their rough fit; or all pruned, and None, if chance does as well."""
        # GCCM judges them on the posed grid, where the bend known so far is undone.
        posed = self.verify(self.propose(moving, fixed, pair))
        found = replace(posed, fixed=pair.guess(posed.fixed))
        kept, keypoints = found[found.kept], min(len(moving), len(fixed))
        clump = min(_CHANCE_MATCHES, keypoints * _MAX_CHANCE_SHARE)
        if len(kept) > max(MIN_MATCHES, clump, _CHANCE_SHARE * keypoints):
            with suppress(FitError):
                smoother = Smoother(kept.moving, kept.fixed, centres=_CENTRES)
                return found, ThinPlateSpline.solve(smoother, _STIFFNESS)
        return found.with_state(found.ids, State.PRUNED), None

    def _polished(self, matches: Matches, fit: Transform) -> Matches:
        self.progress.check()
        moved, peaked = polish(self.moving, self.fixed, matches, fit, reach_um=_POLISH_REACH_UM)
        if peaked[matches.kept].mean() < _MIN_POLISHED_SHARE:
            return matches
        moved = replace(
            self.verify(replace(moved, fixed=fit.inverse(moved.fixed))), fixed=moved.fixed
        )
        covered = KDTree(moved.moving[moved.kept & peaked]).query(moved.moving)[0] < _COVERED_UM
        moved = moved[peaked | ~covered | ~moved.kept]
        return replace(moved, ids=np.arange(len(moved)))


def _settled(guess: Transform, fit: Transform, points: Array) -> bool:
    """Whether two maps are so alike that a round under the second would see nothing new."""
    points = points[:: 1 + len(points) // 400]
    slopes = guess.jacobian(points)
    size = np.linalg.norm(slopes, axis=(1, 2))
    strain = np.linalg.norm(fit.jacobian(points) - slopes, axis=(1, 2)) / size
    shift_um = np.linalg.norm(fit(points) - guess(points), axis=1) * np.sqrt(2) / size
    return bool(np.mean((strain < _SETTLED_STRAIN) & (shift_um < _MARGIN_UM)) >= _SETTLED_SHARE)
