"""Install the package as a user would, into a clean environment, and check that it works there.

By default a wheel is built from the working tree; with --git, pip installs the last commit from a
git URL. napari opens a window, so on Linux this needs a display, or xvfb-run.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NAME = "napari-neuroreg"
#: Byte-compiling every dependency would take most of the time, and little of it is imported.
ENVIRONMENT = {"PIP_COMPILE": "0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}


def require(condition: object, problem: str) -> None:
    if not condition:
        raise SystemExit(f"The install check failed: {problem}")


def run(*command: object, cwd: Path) -> str:
    words = list(map(str, command))
    print("$", *words, flush=True)
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        words, cwd=cwd, env=inherited | ENVIRONMENT, stdout=subprocess.PIPE, text=True
    )
    require(done.returncode == 0, f"that command exited with {done.returncode}.\n{done.stdout}")
    return done.stdout


def built_wheel(scratch: Path) -> Path:
    """Built from an sdist of a copy, so that nothing left by an earlier build can get in."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (scratch / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, scratch / "source" / name)
    run(sys.executable, "-m", "build", "--outdir", "dist", "source", cwd=scratch)
    shutil.rmtree(scratch / "source")
    (wheel,) = (scratch / "dist").glob("*.whl")
    return wheel


def install_and_check(scratch: Path, from_git: bool) -> None:
    # Older pips cannot give an extra to a URL with no host.
    wanted = [f"git+{ROOT.as_uri()}", "pyqt6"] if from_git else [f"{built_wheel(scratch)}[qt]"]
    venv.create(scratch / "env", with_pip=True)
    programs = scratch / "env" / ("Scripts" if os.name == "nt" else "bin")
    python = programs / "python"
    if os.name != "nt":
        run("sh", ROOT / "scripts" / "install_torch.sh", python, cwd=scratch)
    run(python, "-m", "pip", "install", "--quiet", *wanted, cwd=scratch)
    run(python, "-m", "pip", "check", cwd=scratch)
    run(programs / "npe2", "validate", "--imports", NAME, cwd=scratch)
    print(run(programs / "neuroreg", "demo", "--no-view", "--out", "demo", cwd=scratch))
    report = json.loads((scratch / "demo" / "report.json").read_text("utf-8"))
    require(report["status"] == "registered", f"the demo gave {report}.")
    print(run(python, "-I", __file__, "--installed", cwd=scratch))


def check_installed() -> None:
    """The part that runs in the new environment."""
    import napari
    import npe2
    from qtpy.QtWidgets import QApplication

    import napari_neuroreg
    from napari_neuroreg.tracing.simulation.neurons import simulate_neurons
    from napari_neuroreg.workflows.demo import sample_planes

    package = Path(napari_neuroreg.__file__).resolve().parent
    require(package.is_relative_to(Path(sys.prefix).resolve()), f"{package} was imported.")
    require(list(package.rglob("*.safetensors")), "no weights were installed.")
    registration = napari_neuroreg.register(*sample_planes(), method="learned")
    print(f"The shipped weights gave {registration.matches.kept.sum()} matches.")

    neuron = simulate_neurons(4, shape=(20, 96, 96), snr=(12, 20))
    length_um = napari_neuroreg.trace(neuron.image).length_um
    require(length_um > neuron.arbors[0].length_um / 2, f"only {length_um:.0f} µm were traced.")

    viewer = napari.Viewer(show=False)
    plugin = npe2.PluginManager.instance().get_manifest(NAME)
    entries = dict(menu_entries(viewer.window.main_menu))
    docks = [
        action
        for path, action in entries.items()
        if path[0] == "Plugins" and plugin.display_name in " ".join(path)
    ]
    require(docks, f"napari's Plugins menu has no entry for {plugin.display_name}.")
    docks[0].trigger()
    QApplication.processEvents()
    require(viewer.window.dock_widgets, "the menu entry opened no dock.")
    samples = plugin.contributions.sample_data
    require(samples, "the plugin offers no samples.")
    for sample in samples:
        in_menu = any(path[0] == "File" and sample.display_name in path[-1] for path in entries)
        require(in_menu, f"napari's File menu lacks {sample.display_name}.")
        layers = viewer.open_sample(NAME, sample.key)
        require(len(layers) >= 2, f"the sample {sample.key} gave {layers}.")
    print(f"napari shows the dock and {len(samples)} samples.")
    viewer.close()


def menu_entries(menu, path=()):
    """Each action under `menu`, with the titles that lead to it."""
    for action in menu.actions():
        titles = (*path, action.text().replace("&", ""))
        if action.menu():
            yield from menu_entries(action.menu(), titles)
        else:
            yield titles, action


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true", help="install from a git URL, not a wheel")
    parser.add_argument("--installed", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.installed:
        check_installed()
        return
    with tempfile.TemporaryDirectory(prefix="neuroreg-install-") as scratch:
        install_and_check(Path(scratch), options.git)
    print("The install check passed.")


if __name__ == "__main__":
    main()
