"""The study under File > Open Sample."""

from ..samples import LayerData


def study_layers() -> list[LayerData]:
    """An image for each channel of each dataset. Only the first day is visible."""
    from ...workflows.study.sample import sample_study

    study, layers = sample_study(), []
    for dataset in study.datasets:
        recording, grid = study.render(dataset), dataset.grid
        for channel, label in enumerate(recording.channel_labels):
            properties = {
                "name": f"{dataset.name} {label}",
                "scale": grid.spacing,
                "units": ("um",) * grid.ndim,
                "colormap": "magenta" if dataset.kind == "round" else "green",
                "blending": "additive",
                "visible": dataset is study.datasets[0],
            }
            layers.append((recording.data[0, channel].reshape(grid.shape), properties, "image"))
    return layers
