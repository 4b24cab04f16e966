"""The learned matcher on the real pairs: at random poses, under extra bends, and when unrelated."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg import Matches, NoMatchError, Progress, Settings, register
from napari_neuroreg.geometry.filters import without_padding
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.methods.matching.learned import Matcher
from napari_neuroreg.methods.matching.networks import load_networks
from napari_neuroreg.methods.nets.devices import choose_device
from napari_neuroreg.workflows.register.pipeline import unmatched

from .common import REAL_PAIRS, at_random_pose, bent, peer_matches, real_pair
from .page import publish, table

POSES = 3
BENDS_PX = (0, 10, 18)


def reference_map(pair):
    """A map that owes nothing to the learned matcher, good enough to judge matches at 5 µm."""
    if len(pair.moving_points) > 100:
        return ThinPlateSpline.fit(pair.moving_points, pair.fixed_points)
    return None


def span(values, form):
    return f"{np.median(values):{form}} ({min(values):{form}}-{max(values):{form}})"


def attempt(pair, method):
    try:
        return register(pair.moving, pair.fixed, method=method)
    except NoMatchError:
        return None


def peer_cell(pair):
    """The peer is spared the black border of a bend, and its outliers are pruned before the fit."""
    data = without_padding(pair.moving.data)
    moving = replace(pair.moving, data=np.nan_to_num(data, nan=np.nanmedian(data)))
    matches = Matches.proposed(*peer_matches(replace(pair, moving=moving)))
    fitted = unmatched(moving, pair.fixed, Settings(), Progress()).with_matches(matches)
    kept = matches[fitted.quality.trust.outlier_probability < 0.5]
    return f"{pair.error_um(ThinPlateSpline.fit(kept.moving, kept.fixed)):.2f}, {len(kept)}"


def accuracy_row(name, bend_px):
    upright = [
        bent(real_pair(name), bend_px, s) if bend_px else real_pair(name) for s in range(POSES)
    ]
    errors, counts, within, somata = [], [], [], []
    for seed, pair in enumerate(upright):
        pair = at_random_pose(pair, seed + bend_px)
        if result := attempt(pair, "learned"):
            kept = result.matches[result.matches.kept]
            errors.append(pair.error_um(result.transform))
            counts.append(len(kept))
            somata.append(100 * np.mean(KDTree(kept.moving).query(pair.moving_points)[0] < 3))
            if truth := reference_map(pair):
                within.append(np.mean(np.linalg.norm(truth(kept.moving) - kept.fixed, axis=1) < 5))
    return [
        name,
        f"±{bend_px} px" if bend_px else "none",
        f"{len(errors)} of {POSES}",
        span(errors, ".2f") if errors else "-",
        span(counts, ".0f") if errors else "-",
        f"{min(within):.1%}" if within else "-",
        span(somata, ".0f") if errors else "-",
        peer_cell(upright[0]),
    ]


def unrelated_row(name):
    """The fixed image is flipped or turned in place, which keeps its look and removes the truth."""
    pair = real_pair(name)
    guess = Affine.fit(pair.moving_points, pair.fixed_points)
    networks = load_networks(Settings(), choose_device(), Progress())
    proposed, passed, kept = [], [], []
    for data in (pair.fixed.data, *(np.flip(pair.fixed.data, axes) for axes in (0, 1, (0, 1)))):
        fixed = replace(pair.fixed, data=data.copy())
        matcher = Matcher(networks, pair.moving, fixed, 0, Progress())
        posed = matcher.posed(guess)
        found = matcher.propose(*map(matcher.features, (posed.moving, posed.fixed)), posed)
        proposed.append(len(found))
        passed.append(matcher.verify(found).kept.sum())
        kept.append(matcher.match(guess).kept.sum())
    return [name, *(f"{c[0]} / {max(c[1:])}" for c in (proposed, passed, kept))]


def main():
    rows = [accuracy_row(name, bend) for name in REAL_PAIRS for bend in BENDS_PX]
    header = ["Pair", "Extra bend", "Registered", "Error (µm)", "Kept matches", "Within 5 µm"]
    unrelated = list(map(unrelated_row, REAL_PAIRS))
    publish(
        "learned",
        f"""# The learned matcher on real pairs

`python -m benchmarks.learned`. **Real** data, which the weights were not trained on.

## At random poses

The whole of `register`, with defaults, after one image was turned to a random angle and mirrored
half the time. The extra bend is a sine of 400 px wavelength along each axis of the moving image.
Cells give the median and range over {POSES} poses. The error is the median miss at the reference
points: 216 for `mini2p-confocal` and 9 for `two-photon-fmost`, all computed and good to 1-2 px.
"Within 5 µm" is the lowest share of kept matches that near to a spline through the reference
points; 9 points define no such spline. "Somata" is the share of the reference cells that have a
kept match within 3 µm of their centre.

The peer is one pass of ALIKED + LightGlue with published
weights, its outliers pruned and the same spline fitted, on one upright pair, since it fails on a
turned one.

{table([*header, "Somata (%)", "Peer: error (µm), matches"], rows)}

## Unrelated images forced to one pose

The fixed image was flipped in each of three ways and matched from the true pair's affine pose.
Cells give the true pair / the worst of the unrelated ones. With fewer than 8 kept matches,
`--method learned` answers "no match".

{table(["Pair", "Proposed by LightGlue", "Passed by GCCM", "Kept"], unrelated)}
""",
    )


if __name__ == "__main__":
    main()
