"""GCCM beside RANSAC and AdaLAM, and beside other ways to draw its subsets, on bent tissue."""

from functools import partial
from itertools import product

import numpy as np
import torch
from kornia.feature.adalam import AdalamFilter, get_adalam_default_config
from skimage.measure import ransac
from skimage.transform import AffineTransform

from napari_neuroreg.methods.matching.gccm import THRESHOLD, Gccm, Sampling, consistency
from napari_neuroreg.methods.nets.checkpoint import read_checkpoint
from napari_neuroreg.model import Progress
from napari_neuroreg.workflows.training.gccm_loss import RIGHT_UM, MatchSet, simulated_set

from .page import publish, table

WRONG_SHARES = (0.2, 0.4, 0.6, 0.8)
SETS, MATCHES, FIELD_UM, BEND_UM = 6, 600, 500.0, 18.0
THRESHOLDS = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7)


def scattered(rng, wrong_share):
    """Shares no code with training: a sine bend, and wrong matches anywhere within 80 µm."""
    moving = rng.uniform(0, FIELD_UM, (MATCHES, 2))
    truth = moving + BEND_UM * np.sin(2 * np.pi * (moving[:, ::-1] / 400 + rng.random(2)))
    error = rng.normal(0, 1, moving.shape)
    wrong = round(wrong_share * MATCHES)
    error[:wrong] = rng.uniform(-80, 80, (wrong, 2))
    order = rng.permutation(MATCHES)
    return MatchSet(moving[order], 0.85 * (truth + error)[order], np.hypot(*error[order].T))


def treacherous(rng, wrong_share):
    return simulated_set(rng, MATCHES, FIELD_UM, BEND_UM, wrong_share)


def by_ransac(found):
    pairs = found.moving, found.fixed
    options = {"max_trials": 600, "stop_probability": 0.999, "rng": 0}
    return [ransac(pairs, AffineTransform, 3, limit, **options)[1] for limit in (5, 10, 20)]


def by_adalam(found):
    moving, fixed = (torch.tensor(p - p.min(0)).float() for p in (found.moving, found.fixed))
    rows, masks = torch.arange(MATCHES), []
    for area_ratio, confidence in product((30, 100, 300), (50, 200, 1000)):
        torch.manual_seed(0)
        config = get_adalam_default_config() | {
            "area_ratio": area_ratio,
            "min_confidence": confidence,
            "orientation_difference_threshold": None,
            "scale_rate_threshold": None,
        }
        shape = (round(FIELD_UM),) * 2
        kept = AdalamFilter(config).filter_matches(
            moving, fixed, rows, torch.rand(MATCHES) / 2, im1shape=shape, im2shape=shape
        )
        masks.append(np.isin(rows.numpy(), kept[:, 0].numpy()))
    return masks


def by_gccm(found, sampling, thresholds=THRESHOLDS):
    network = read_checkpoint(None).network("gccm", Gccm, torch.device("cpu"))
    rng = np.random.default_rng(0)
    scores = consistency(network, found.moving, found.fixed, rng, Progress(), sampling)
    return [scores >= threshold for threshold in thresholds]


METHODS = {
    "**GCCM as shipped** (neighbours, reweighted; its one threshold)": partial(
        by_gccm, sampling=Sampling(), thresholds=[THRESHOLD]
    ),
    "GCCM, neighbours, not reweighted": partial(by_gccm, sampling=Sampling(rounds=1)),
    "GCCM, uniform, reweighted": partial(by_gccm, sampling=Sampling(neighbourhood=False)),
    "GCCM, uniform, not reweighted (the paper's)": partial(
        by_gccm, sampling=Sampling(neighbourhood=False, rounds=1, subsets=96)
    ),
    "RANSAC affine (scikit-image)": by_ransac,
    "AdaLAM (kornia)": by_adalam,
}


def best_f1(method, sets):
    """The mean F1 over the sets, at the best of the method's settings."""
    scores = []
    for found in sets:
        right = found.miss_um < RIGHT_UM
        scores.append([2 * (m & right).sum() / (m.sum() + right.sum()) for m in method(found)])
    return np.mean(scores, 0).max()


def f1_table(make):
    groups = [
        [make(np.random.default_rng([7001, seed]), share) for seed in range(SETS)]
        for share in WRONG_SHARES
    ]
    return table(
        ["F1", *(f"{share:.0%} wrong" for share in WRONG_SHARES)],
        [[name, *(f"{best_f1(m, sets):.3f}" for sets in groups)] for name, m in METHODS.items()],
    )


def main():
    publish(
        "gccm",
        f"""# Verification: GCCM, RANSAC and AdaLAM

`python -m benchmarks.gccm`. **Simulated** matches: {SETS} sets of {MATCHES} for each column, in a
{FIELD_UM:.0f} µm field bent by ±{BEND_UM:.0f} µm. A match is right within {RIGHT_UM:.0f} µm of the
truth. Every method gets the coordinates and nothing else, so AdaLAM runs without its orientation
and scale filters, and draws its seeds at random.

The first row uses the shipped threshold. Every other row gets, in each column, the best of its
settings in hindsight: 8 thresholds for GCCM, 3 tolerances for RANSAC, 9 pairs of radius and
confidence for AdaLAM. All GCCM rows use the shipped network, which saw uniform subsets in 15% of
its training.

## Scattered errors

A sine bend, with wrong matches up to 80 µm off along each axis. Training never used this generator.

{f1_table(scattered)}

## Near misses and clumps

Wrong matches also miss narrowly, gather in poor regions, and come in clumps that agree with each
other. This is the training generator, with other seeds.

{f1_table(treacherous)}
""",
    )


if __name__ == "__main__":
    main()
