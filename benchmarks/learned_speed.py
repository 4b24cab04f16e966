"""The time of the learned matcher, once loaded, beside one pass of ALIKED + LightGlue."""

import numpy as np

from napari_neuroreg import register

from .common import REAL_PAIRS, at_random_pose, peer_seconds, real_pair, seconds
from .page import publish, table


def row(name):
    pair, results = at_random_pose(real_pair(name), 0), []
    whole = seconds(lambda: results.append(register(pair.moving, pair.fixed, method="learned")))
    matching = np.median([r.seconds["match"] + r.seconds["verify"] for r in results[1:]])
    peer = peer_seconds(name)
    return [name, f"{peer:.2f} s", *(f"{t:.2f} s, {t / peer:.2f}x" for t in (matching, whole))]


def main():
    header = ["Pair", "Peer", "Matching and verification", "Whole job"]
    publish(
        "learned_speed",
        f"""# Speed of the learned matcher

`python -m benchmarks.learned_speed`. **Real** pairs at a random pose; the median wall time of three
runs after one that loads the networks. Matching includes the features, every round and the polish.
The whole job is `register` on arrays, from the pose search to the assessed fit. The peer is one
upright pass of kornia's ALIKED + LightGlue with published weights and 1,024 keypoints.

{table(header, list(map(row, REAL_PAIRS)))}
""",
    )


if __name__ == "__main__":
    main()
