"""The Match step: start a registration, and follow it to its outcome."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, SpinBox
from napari.layers import Image as ImageLayer
from qtpy.QtCore import Signal

from ...api import register_apart
from ...geometry.slab import Slab
from ...model import InputError, NeuroregError, NoMatchError, Progress, Recording, Role, Settings
from ...model.settings import (
    DEFAULT_BACKBONE,
    MAX_TILT_DEG,
    NO_BACKBONE,
    Method,
    SearchAxis,
    TransformKind,
)
from ...result.registration import Registration
from ...workflows.register.carryover import for_another_place
from ...workflows.review.alignment import only_pairs
from ...workflows.review.models import own_models
from ...workflows.review.preview import first_volume
from ..canvas.plane_layers import OVERLAY_LEGEND
from ..controls.factories import Folded, button, form, headline, in_dock_words, label, primary, row
from ..controls.model_choice import ModelChoice, device_choice
from ..scene.review_scene import ReviewScene, ScenePage, Showing
from ..sources.inputs import Input, SavedInputs, stored_cells
from .candidates import Candidates
from .load_page import LoadPage
from .outcome import (
    Outcome,
    describe_no_match,
    describe_progress,
    describe_registration,
    describe_site,
)
from .places import Places

if TYPE_CHECKING:
    from ...workflows.batch.state import SiteResult

_CANDIDATE = "candidate"
_NOT_RUN = Outcome("Nothing is registered yet.")
#: The fields of `Settings` that the expert form has, under the same names.
_EXPERT = ("method", "transform", "search_axis", "max_tilt_deg", "model", "device", "seed")


class MatchPage(ScenePage):
    #: A run has ended well. The argument is where its inputs came from.
    registered = Signal(object)
    #: There is a review without matches, for the user to place them.
    placing = Signal()
    launched = Signal()
    #: The user wants to align the images by hand.
    aligning = Signal()
    #: The user wants to say how far apart the sections are.
    sections_wanted = Signal()

    def __init__(self, scene: ReviewScene, load: LoadPage) -> None:
        super().__init__(scene)
        self.load = load
        #: The inputs of the present review.
        self.reviewed: dict[Role, Input | None] = {}
        self.model = ModelChoice("Export > Learn from my curation adds yours.", own_models())
        self._steps: list[str] = []
        self._waiting: Callable[[], None] | None = None
        #: Whether the task that is running, and the one that ended last, are this page's.
        self._running = self._ended = False
        #: Whether the page tells of a run that gave nothing, rather than of the review.
        self._failed = False
        #: A batch's site that has no result, and its inputs.
        self._site: tuple[SiteResult, dict[Role, Input | None]] | None = None
        self.outcome, self.notes, self.steps, self.device = headline(), label(), label(), label()
        self.advice = label()
        self.places, self.candidates = Places(self.state), Candidates()
        #: The inputs that the candidates were found for.
        self._searched: dict[Role, Input | None] = {}
        self.register = button(
            "Register", "Match the images. Your accepted, rejected and placed pairs stay.", self.run
        )
        self.align = button(
            "Align by hand", "Drag and turn one image over the other.", self.aligning.emit
        )
        self.by_hand = button(
            "Place pairs",
            "Click some cells that you recognise in both images, and start from them.",
            self.start_by_hand,
        )
        self.sections = button(
            "Say how far apart the sections are",
            "Go to that field under Load.",
            self.sections_wanted.emit,
        )
        self.expert = self._build_expert()
        cuts, axis = load.sides["fixed"].fields.cuts, self.expert.search_axis
        cuts.changed.connect(partial(setattr, axis, "value"))
        axis.changed.connect(partial(setattr, cuts, "value"))
        self.more = Folded("Expert settings", form(self.expert), self.model.other)
        self.fill(
            self.outcome,
            self.notes,
            self.places,
            self.candidates,
            self.steps,
            row(primary(self.register), self.align, self.by_hand),
            self.advice,
            self.sections,
            self.device,
            self.more,
            None,
        )
        for pressed in (self.align, self.by_hand):
            pressed.setMinimumHeight(self.register.sizeHint().height())
        self.footer = self.next_button("review the matches")
        task = self.state.task
        task.progressed.connect(self._on_progress)
        task.busy_changed.connect(self._on_busy)
        task.cancelled.connect(self._on_cancelled)
        task.failed.connect(self._on_failed)
        load.changed.connect(self._on_inputs)
        self.places.chosen.connect(self.run)
        load.bigwarp.chosen.connect(lambda path: self.run(landmarks=path))
        self.candidates.chosen.connect(lambda index: self.run(candidate=index))
        self.candidates.selected.connect(self._draw)
        self.candidates.adjusted.connect(self.aligning)
        self.state.opened.connect(self._on_opened)
        self.state.replaced.connect(self._describe)
        self.state.edited.connect(self._on_edited)
        self.state.assessed.connect(self._on_edited)
        self._say(_NOT_RUN)
        self._on_busy(False)

    @property
    def available(self) -> bool:
        return True

    def enter(self) -> None:
        super().enter()
        self._draw()

    def leave(self) -> None:
        super().leave()
        self.load.leave()

    def _draw(self) -> None:
        """Show the review of the chosen inputs, or while there is none, their preview."""
        if not self.active:
            return
        previewing = self.state.review is None or (
            None not in self.load.sources.values() and not self.same_inputs()
        )
        self.scene.put_away()
        self.load.leave()
        if (candidate := self.candidates.current) is not None:
            self.stage.draw(_CANDIDATE, ImageLayer, data=candidate.picture, rgb=True)
            self.stage.show((_CANDIDATE,), OVERLAY_LEGEND, sized=False)
            self.stage.camera.frame(np.array([(0, 0), candidate.picture.shape[:2]]))
        elif previewing:
            self.load.enter()
        else:
            self.scene.present(Showing("overview", matches=True))

    def run(self, place: int | None = None, **start: Any) -> None:
        """Register the inputs that Load has; in a volume, perhaps at another of its places.

        `start` may hold the `start`, the `landmarks` or the `candidate` that `register` takes.
        """
        self._start(partial(self._run, place, start))

    def run_from_pairs(self) -> None:
        """Register from the hand-placed pairs alone, wherever any other matches put the field."""
        self._start(partial(self._run, None, {}, by_pairs=True))

    def adopt(self, registration: Registration, inputs: SavedInputs) -> None:
        """Take the inputs and settings of a result that was opened."""
        self.load.adopt(registration, inputs)
        self.reviewed, self.scene.recordings = self.load.sources, {}
        self.device.setText("")
        self._set_expert(registration.settings)

    def clear(self) -> None:
        """Forget the inputs, the settings and the outcome of the last run."""
        self.load.clear()
        self.reviewed, self.scene.recordings, self._site = {}, {}, None
        self.device.setText("")
        self._set_expert(Settings())
        self._say(_NOT_RUN)

    def adopt_site(self, site: "SiteResult") -> None:
        """Take the inputs and settings of a batch's site that has no result, and say why not."""
        paths = ("moving", "fixed", "moving_cells", "fixed_cells")
        self.load.adopt_files(site.settings, **{name: getattr(site, name) for name in paths})
        self._set_expert(site.settings)
        self._site = site, self.load.sources
        self._say(describe_site(site, *self.load.sides.values()))

    def _set_expert(self, settings: Settings) -> None:
        model = settings.model and str(Path(settings.model))
        if model is not None:
            self.model.offer(Path(model))
        self.expert.soma_diameter_um.value = settings.soma_diameter_um or 0
        self.expert.hybrid.value = _is_hybrid(settings)
        # The device belongs to the machine, not to the result.
        for name in set(_EXPERT) - {"device"}:
            self.expert[name].value = model if name == "model" else getattr(settings, name)

    def _build_expert(self) -> Container:
        def choice(name: str, title: str, choices: Any, tip: str) -> ComboBox:
            return ComboBox(name=name, label=title, choices=choices, tooltip=tip)

        tip = "The width of a cell body in vivo, for the search and the detector."
        soma = FloatSpinBox(name="soma_diameter_um", label="Soma, µm", max=100, tooltip=tip)
        soma.native.setSpecialValueText("estimate it")
        return Container(
            widgets=[
                choice("method", "Method", get_args(Method), "Auto suits most data."),
                choice(
                    "transform",
                    "Warp",
                    get_args(TransformKind),
                    "tps bends; diffeomorphic bends without folds; affine cannot bend.",
                ),
                choice(
                    "search_axis",
                    "Search axis",
                    get_args(SearchAxis),
                    "The axis of a volume that the imaged plane faces. In a coronally cut brain "
                    "that is y.",
                ),
                SpinBox(
                    name="max_tilt_deg",
                    label="Largest tilt, °",
                    value=int(Settings.max_tilt_deg),
                    max=int(MAX_TILT_DEG),
                ),
                soma,
                self.model.box,
                CheckBox(
                    name="hybrid",
                    label="Hybrid matcher, with DINO",
                    tooltip="Adds DINO's features, which are downloaded once (88 MB). It is "
                    "slower, and has found no more matches in any benchmark.",
                ),
                device_choice(),
                SpinBox(name="seed", label="Seed", max=2**31 - 1),
            ]
        )

    def _start(self, begin: Callable[[], None]) -> None:
        if self.state.task.busy:
            return
        self._waiting = partial(self._start, begin) if self.load.reading else None
        if self._waiting is None:
            try:
                begin()
            except InputError as error:
                self.state.announced.emit(str(error), True)

    def _on_inputs(self) -> None:
        if self._waiting is not None:
            self._waiting()
        ready = all(side.image is not None for side in self.load.sides.values())
        self.by_hand.setVisible(not self.load.has_sections)
        self.align.setText("Place a section" if self.load.has_sections else "Align by hand")
        self.align.setEnabled(ready and not self.state.task.busy)
        if self.candidates.found and not self.load.shows(self._searched):
            self._say(_NOT_RUN)

    def settings(self) -> Settings:
        """What a run would be given now."""
        expert = {name: self.expert[name].value for name in _EXPERT}
        expert["soma_diameter_um"] = self.expert.soma_diameter_um.value or None
        # What the dock has no field for stays as the command line set it.
        base = site.settings if (site := self._chosen_site()) else Settings()
        base = self.state.registration.settings if self.same_inputs() else base
        if (hybrid := self.expert.hybrid.value) != _is_hybrid(base):
            expert["backbone"] = DEFAULT_BACKBONE if hybrid else None
        return replace(base, **self.load.settings(), **expert)

    def same_inputs(self) -> bool:
        """Whether the present review is of the inputs that Load has."""
        return self.state.review is not None and self.load.shows(self.reviewed)

    def _chosen_site(self) -> "SiteResult | None":
        return self._site[0] if self._site and self.load.shows(self._site[1]) else None

    def _run(self, place: int | None, start: dict[str, Any], by_pairs: bool = False) -> None:
        inputs, settings = self.load.inputs(), self.settings()
        previous = replace(self.state.registration) if self.same_inputs() else None
        edited = self._edited_cells()
        # A section that is placed by hand leaves the others, and all decisions, as they are.
        if (start and not self.load.has_sections) or (
            place is not None and place != settings.place
        ):
            # Decisions about one place say nothing of another. Undo brings them back.
            previous = previous and for_another_place(previous)
            settings = replace(settings, place=place or 0)
        elif by_pairs and previous is not None:
            previous = only_pairs(previous)
        elif previous is not None and previous.settings.region != settings.region:
            settings = replace(settings, place=0)

        def work(progress: Progress) -> tuple[Registration, str]:
            arguments = inputs() | edited | start
            return register_apart(progress, **arguments, settings=settings, previous=previous)

        self._launch(work, "Registering…")

    def _edited_cells(self) -> dict[str, Any]:
        """The cells that the user has edited, as arguments of `register`, so that they last."""
        review, edited = self.state.review, {}
        for role in review.edited_sides if review and self.same_inputs() else ():
            side = getattr(self.state.registration, role)
            # Planes and sections are read from their files again, and then edited as before.
            if not side.parts:
                edited[role if side.cells_only else f"{role}_cells"] = stored_cells(side)
        return edited

    def start_by_hand(self) -> None:
        """Have a review in which the user can place pairs."""
        if self.same_inputs():
            self.placing.emit()
        else:
            self._start(self._open_unmatched)

    def _open_unmatched(self) -> None:
        inputs, settings = self.load.inputs(), self.settings()
        side = self.load.sides["fixed"]
        volume, slab_um = (side.recording, side.slab_um) if side.is_volume else (None, (0.0, 0.0))

        def work(progress: Progress) -> tuple[Registration, str]:
            from ...workflows.register.pipeline import unmatched

            slab, reading = None, settings.reading("fixed")
            if volume is not None:
                slab = Slab.flat(first_volume(volume, reading, progress).grid, *slab_um)
            return unmatched(**inputs(), settings=settings, progress=progress, slab=slab), ""

        self._launch(work, "Reading the images…", self.placing.emit)

    def _launch(
        self,
        work: Callable[[Progress], tuple[Registration, str]],
        doing: str,
        then: Callable[[], None] | None = None,
    ) -> None:
        sources, again, site = self.load.sources, self.same_inputs(), self._chosen_site()
        for side in self.load.sides.values():
            side.pin()

        given = {role: side.given() for role, side in self.load.sides.items()}

        def done(outcome: tuple[Registration, str]) -> None:
            registration, self.reviewed = outcome[0], sources
            self.scene.recordings = {r: g for r, g in given.items() if isinstance(g, Recording)}
            self.device.setText(outcome[1])
            if again:
                registration = replace(registration, history=self.state.registration.history)
                self.state.edit(lambda review: review.apply("register again", registration))
            else:
                self.state.open(registration, site.folder if site else None, saved=False)
            self.registered.emit(sources)
            if then is not None:
                then()

        self._steps, self._running, self._searched = [], True, sources
        self._say(Outcome(doing))
        self.state.announced.emit("", False)
        self.state.task.run(work, done)
        self.launched.emit()

    def _on_progress(self, step: str, _: float) -> None:
        if self._running and step and self._steps[-1:] != [step]:
            self._steps = [*(other for other in self._steps if other != step), step]
            self.steps.setText(describe_progress(self._steps))
            self.steps.show()

    def _on_busy(self, busy: bool) -> None:
        for widget in (self.register, self.align, self.by_hand, self.places, self.more):
            widget.setEnabled(not busy)
        assert self.footer is not None
        self.footer.setEnabled(not busy and self.state.review is not None)
        if not busy:
            self._ended, self._running = self._running, False
        if self._ended and not busy:
            # A result, a cancel or "no match" follows at once, and says more.
            self._say(Outcome("The run failed."))

    def _on_cancelled(self) -> None:
        if self._ended:
            self._say(Outcome("Cancelled."))

    def _on_failed(self, error: NeuroregError) -> None:
        if not self._ended:
            return
        if self.state.review is not None and not self.same_inputs():
            # The other steps must not go on showing the data from before.
            self.state.end()
        if isinstance(error, NoMatchError):
            self._say(describe_no_match(error, *self.load.sides.values()))
            self.candidates.offer(error.candidates)
        self._draw()

    def _on_edited(self) -> None:
        if self.state.review is not None and not (self._running or self._failed):
            self._describe()

    def _on_opened(self) -> None:
        self._on_busy(self.state.task.busy)
        self.register.setText("Register" if self.state.review is None else "Register again")
        self.places.hide()

    def _describe(self) -> None:
        self._say(describe_registration(self.state.registration, self.state.assessment))
        self._failed = False

    def _say(self, outcome: Outcome) -> None:
        self._failed = True
        self.outcome.setText(outcome.headline)
        self.notes.setText(in_dock_words("\n\n".join(outcome.paragraphs)))
        self.notes.setVisible(bool(outcome.paragraphs))
        self.sections.setVisible(outcome.names_sections)
        self.advice.setText(in_dock_words(outcome.advice))
        self.advice.setVisible(bool(outcome.advice))
        self.candidates.offer(())
        self.steps.hide()


def _is_hybrid(settings: Settings) -> bool:
    return settings.backbone not in (None, NO_BACKBONE)
