"""The study's page: its figures, its conflicts, a map of its neurons and galleries of crops."""

from collections import Counter
from collections.abc import Iterator
from html import escape
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ...model import Array, Grid, Progress
from ...model.identities import SURE, VERDICTS
from ...result.files.html_parts import (
    dots,
    gallery,
    key,
    picture,
    table,
    warning,
    wide_table,
    write_page,
)
from ...result.files.notebook import summary_html
from ...result.views.cell_crops import VERDICT_COLOURS, WIDTH_RADII
from .crops import neuron_crops
from .frame import Frame
from .linked import Linked

#: Neurons in each of the two galleries, and conflicts that are listed.
_SHOWN, _LISTED = 6, 15
#: The map of a dataset with more cells shows an even sample of them.
_MAX_DOTS = 3000
TITLE = "Linked study"


def summary(study: Linked) -> str:
    """The outcome in a sentence."""
    neurons, network = study.found, study.network
    several = neurons.sizes > 1
    return (
        f"Linked {network.starts[-1]:,} cells of {len(network.datasets)} datasets into "
        f"{len(neurons):,} neurons. {several.sum():,} are in several datasets, and "
        f"{(neurons.probability[several] > SURE).sum():,} of those have a probability over {SURE}."
    )


def notebook_html(study: Linked) -> str:
    """Show a study in a notebook: its figures and its registrations' grades, beside its map."""
    grades = Counter(pair.grade for pair in study.gathered.pairs.values())
    facts = [
        ("Datasets", ", ".join(dataset.name for dataset in study.network.datasets)),
        ("Grades", ", ".join(f"{count} {grade}" for grade, count in grades.items())),
        *_figures(study),
    ]
    return summary_html(summary(study), facts, study.warnings, _map(study))


def write_study_page(path: Path, study: Linked, progress: Progress) -> None:
    neurons = study.found
    parts = [
        f'<p class="verdict">{escape(summary(study))}</p>',
        *map(warning, (*study.warnings, *study.gathered.unmeasured)),
        f'<div class="figures beside">{_map(study)}<div>{table(_figures(study))}</div></div>',
        "<h2>Datasets</h2><p>The last four columns count the neurons that are in several datasets "
        "by their verdict in this one. Unknown is not absent: the neuron lies outside the image, "
        "or where no chain of warps is trusted.</p>",
        wide_table(["Dataset", "Cells", "Alone", *map(str.capitalize, VERDICTS)], _datasets(study)),
        "<h2>Registrations</h2>",
        wide_table(
            ["Moving", "Fixed", "Grade", "Trusted", "Error (µm)", "Pairs", "In the study"],
            _registrations(study),
        ),
        *_conflicts(study),
        *_galleries(study, progress),
        f"<h2>For a methods section</h2><p>Cells were linked across {neurons.cells.shape[1]} "
        f"datasets with napari-neuroreg {version('napari-neuroreg')}, from "
        f"{len(study.network.edges)} pairwise registrations. Datasets that were not registered to "
        "each other were compared through the composed warps. Groups of cells were joined into "
        "neurons, with at most one cell in each dataset, while the weighted mean probability of "
        f"the pairs between them exceeded 0.5. {neurons.confirmed.sum()} neurons were confirmed "
        "in review.</p>",
    ]
    write_page(path, TITLE, parts)


def _figures(study: Linked) -> Iterator[tuple[str, object]]:
    neurons = study.found
    several, count = neurons.sizes > 1, neurons.cells.shape[1]
    yield "Neurons in several datasets", several.sum()
    yield f"Neurons in all {count}", (neurons.sizes == count).sum()
    yield "Cells that are alone", (~several).sum()
    yield "Neurons expected to hold a wrong cell", f"{(1 - neurons.probability[several]).sum():.1f}"
    yield "Neurons confirmed in review", neurons.confirmed.sum()
    yield "Conflicts", len(study.conflict_rows)


def _datasets(study: Linked) -> Iterator[list[object]]:
    neurons = study.found
    for dataset, verdicts in zip(study.network.datasets, neurons.verdicts.T, strict=True):
        counts = ((verdicts[neurons.sizes > 1] == name).sum() for name in VERDICTS)
        yield [dataset.name, len(dataset.cells), (verdicts == "alone").sum(), *counts]


def _registrations(study: Linked) -> Iterator[list[object]]:
    datasets, loops = study.network.datasets, {loop.edge: loop for loop in study.gathered.loops}
    for edge, pair in study.gathered.pairs.items():
        use = "used"
        if edge in loops:
            use = "wrong, left out" if loops[edge].wrong else "in an open loop"
        yield [
            datasets[edge.forward.source].name,
            datasets[edge.forward.target].name,
            pair.grade,
            f"{pair.trusted_fraction:.0%}",
            "unknown" if pair.error_um is None else f"{pair.error_um:.2f}",
            (pair.probabilities > 0.5).sum(),
            use,
        ]


def _conflicts(study: Linked) -> Iterator[str]:
    rows = [row for row in study.conflict_rows if row.cell_id is not None]
    if rows:
        yield (
            f"<h2>Conflicts</h2><p>The study does not keep {len(rows)} of the pairs that its "
            "registrations made. The surest of them come first; conflicts.csv has all.</p>"
        )
        yield wide_table(
            ["Dataset", "Cell", "Other dataset", "Cell", "Probability"],
            (row[2:7] for row in rows[:_LISTED]),
        )


def _map(study: Linked) -> str:
    """The cells of the first dataset that has any, over where its links can be trusted."""
    network, neurons = study.network, study.found
    index = int(network.dataset_of[0])
    dataset, own = network.datasets[index], network.cells_of(index)
    every = 1 + len(dataset.cells) // _MAX_DOTS
    centres, neuron = dataset.cells.centres[::every, -2:], neurons.neuron_of[own][::every]
    several, sure = neurons.sizes[neuron] > 1, neurons.probability[neuron] > SURE
    looked_for = np.delete(neurons.seen[neuron], index, axis=1).any(axis=1)
    kinds: dict[str, tuple[str, Array]] = {
        "paired": ("surely linked", several & sure),
        "unsure": ("unsure", ~sure & (several | looked_for)),
        "absent": ("in no other dataset", ~several & sure),
        "unknown": ("outside every trusted warp", ~several & ~sure & ~looked_for),
    }
    radius_um = dataset.radius_um
    low, high = centres.min(axis=0) - 2 * radius_um, centres.max(axis=0) + 8 * radius_um
    grid = Grid.spanning(low, high, float((high - low).max()) / 64)
    marks = "".join(
        dots(centres[shown], 0.7 * radius_um, VERDICT_COLOURS[name])
        for name, (_, shown) in kinds.items()
    )
    keys = " ".join(key(VERDICT_COLOURS[name], text) for name, (text, _) in kinds.items())
    caption = f"The cells of {escape(dataset.name)}: {keys}"
    return picture(grid, np.full(grid.shape, 24, np.uint8), caption, marks)


def _galleries(study: Linked, progress: Progress) -> Iterator[str]:
    neurons, frame = study.found, Frame(study.network, keep=False)
    doubtful, rest = neurons.queue[:_SHOWN], neurons.queue[_SHOWN:]
    rest = rest[np.unique(np.linspace(0, len(rest) - 1, min(_SHOWN, len(rest))).astype(int))]
    shown = [*doubtful.tolist(), *rest.tolist()]
    if not shown:
        return
    captions = (f"Neuron {n}: probability {neurons.probability[n]:.3f}" for n in shown)
    entries = list(zip(captions, neuron_crops(frame, study, shown, progress), strict=True))
    yield (
        f"<h2>The most doubtful neurons</h2><p>Each crop is {WIDTH_RADII * frame.radius_um:.0f} "
        "µm wide, and all are turned the same way. The neuron's cell has a coloured outline, and "
        "its neighbours have grey ones. A dashed ring marks where a missing cell "
        f"should be.</p>{gallery(entries[: len(doubtful)])}"
    )
    if len(rest):
        yield "<h2>The other neurons, sampled evenly by probability</h2>"
        yield gallery(entries[len(doubtful) :])
