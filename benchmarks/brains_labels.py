"""What the optional label term does to the fit of two brains."""

from .brain_cases import case, registered, scores
from .page import publish, table


def main() -> None:
    pair, rows = case(0, "rough"), []
    for surfaces, given in ((True, "Volumes and surfaces"), (False, "Volumes")):
        for labels in (False, True):
            found = scores(pair, registered(pair, surfaces, labels).world)
            kind = ("on the surfaces" if surfaces else "as volumes") if labels else "none"
            rows.append([given, kind, f"{found['median']:.2f}", f"{found['dice']:.1f}"])
    publish(
        "brains_labels",
        f"""
# Labels for whole brains

`python -m benchmarks.brains_labels`. One rough warp of the template, with and without
the Desikan labels. Label volumes are given at 2 mm, and Dice is taken against the ribbon at 1 mm.

{table(["Given", "Labels", "Median error at the vertices, mm", "Dice"], rows)}
""",
    )


if __name__ == "__main__":
    main()
