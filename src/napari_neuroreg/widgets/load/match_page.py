"""The Match step: run the registration, and say how it went."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from magicgui.widgets import ComboBox, Container, SpinBox
from qtpy.QtCore import Signal

from ...geometry.slab import Slab
from ...inputs.prepare import channel_choices, prepare
from ...model import InputError, NeuroregError, NoMatchError, Progress, Role, Settings
from ...model.settings import MAX_TILT_DEG, Method, SearchAxis, TransformKind
from ...result.registration import Registration
from ...workflows.review.models import own_models
from ..controls.factories import Folded, button, form, in_dock_words, label, primary, row
from ..controls.model_choice import ModelChoice, device_choice
from ..controls.preload import load_torch_libraries, no_full_collections
from ..session.inputs import Input
from ..session.page import Page
from ..session.scene import REVIEW_LAYERS, ReviewScene
from .load_page import LoadPage
from .places import Places

if TYPE_CHECKING:
    from ...workflows.batch.state import SiteResult

_ADVICE = (
    "What to try:\n"
    "• Under Load, check both pixel sizes, and that the channels show the same cells.\n"
    "• In a volume, search another region, or every axis (Expert settings).\n"
    "• If you can see cells that correspond, place three pairs by hand and register again."
)
_DEVICES = {"cpu": "CPU", "cuda": "GPU (CUDA)", "mps": "GPU (Apple MPS)"}
#: The fields of `Settings` that the expert form has, under the same names.
_EXPERT = ("method", "transform", "search_axis", "max_tilt_deg", "model", "device", "seed")


class MatchPage(Page):
    #: A run has ended well. The argument is where its inputs came from.
    registered = Signal(object)
    #: There is a review without matches, for the user to place them.
    placing = Signal()
    _on_device = Signal(str)

    def __init__(self, scene: ReviewScene, load: LoadPage) -> None:
        super().__init__(scene.state, scene.stage)
        self.scene, self.load = scene, load
        #: The inputs of the present review.
        self.reviewed: dict[Role, Input | None] = {}
        self.model = ModelChoice("Export > Learn from my curation adds yours.", own_models())
        self._steps: list[str] = []
        self._waiting: Callable[[], None] | None = None
        #: Whether the task that is running, and the one that ended last, are this page's.
        self._running = self._ended = False
        #: A batch's site that has no result, and its inputs.
        self._site: tuple[SiteResult, dict[Role, Input | None]] | None = None
        self.outcome, self.notes, self.steps, self.device = label(), label(), label(), label()
        self.outcome.setStyleSheet("font-weight: bold;")
        self.places = Places(self.state)
        self.register = button(
            "Register", "Match the images. Your accepted, rejected and placed pairs stay.", self.run
        )
        self.by_hand = button(
            "Place pairs by hand",
            "Three pairs are enough to start the automatic matcher from.",
            self._start_by_hand,
        )
        self.expert = self._build_expert()
        self.more = Folded("Expert settings", form(self.expert), self.model.other)
        self.fill(
            self.outcome,
            self.notes,
            self.places,
            self.steps,
            self.device,
            row(primary(self.register), self.by_hand),
            self.more,
            None,
        )
        self.by_hand.setMinimumHeight(self.register.sizeHint().height())
        self.footer = self.next_button("review the matches")
        task = self.state.task
        task.progressed.connect(self._on_progress)
        task.busy_changed.connect(self._on_busy)
        task.cancelled.connect(self._on_cancelled)
        task.failed.connect(self._on_failed)
        self._on_device.connect(self.device.setText)
        load.changed.connect(self._on_inputs)
        self.places.chosen.connect(self.run)
        self.state.opened.connect(self._on_opened)
        self.state.replaced.connect(self._describe)
        self._say("Nothing is registered yet.")
        self._on_busy(False)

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
            None not in self.load.sources.values() and not self._same_inputs()
        )
        self.scene.set_on_show(not previewing)
        if previewing:
            self.load.enter()
        else:
            self.load.leave()
            self.scene.present(REVIEW_LAYERS, self.scene.caption)

    def run(self, place: int | None = None) -> None:
        """Register the inputs that Load has; in a volume, perhaps at another of its places."""
        self._start(partial(self._run, place))

    def adopt(self, registration: Registration) -> None:
        """Take the inputs and settings of a result that was opened."""
        self.load.adopt(registration)
        self.reviewed = self.load.sources
        self._set_expert(registration.settings)

    def adopt_site(self, site: "SiteResult") -> None:
        """Take the inputs and settings of a batch's site that has no result, and say why not."""
        paths = ("moving", "fixed", "moving_cells", "fixed_cells")
        self.load.adopt_files(site.settings, **{name: getattr(site, name) for name in paths})
        self._set_expert(site.settings)
        self._site = site, self.load.sources
        self._say(f"{site.name}: {site.status.replace('_', ' ')}.", site.message, _ADVICE)

    def _set_expert(self, settings: Settings) -> None:
        model = settings.model and str(Path(settings.model))
        if model is not None:
            self.model.offer(Path(model))
        # The device belongs to the machine, not to the result.
        for name in set(_EXPERT) - {"device"}:
            self.expert[name].value = model if name == "model" else getattr(settings, name)

    def _build_expert(self) -> Container:
        def choice(name: str, title: str, choices: Any, tip: str) -> ComboBox:
            return ComboBox(name=name, label=title, choices=choices, tooltip=tip)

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
                self.model.box,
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
        self.scene.prepare(ready and not self.state.task.busy)

    def _settings(self) -> Settings:
        expert = {name: self.expert[name].value for name in _EXPERT}
        # What the dock has no field for stays as the command line set it.
        base = site.settings if (site := self._chosen_site()) else Settings()
        base = self.state.registration.settings if self._same_inputs() else base
        return replace(base, **self.load.settings(), **expert)

    def _same_inputs(self) -> bool:
        return self.state.review is not None and self.load.shows(self.reviewed)

    def _chosen_site(self) -> "SiteResult | None":
        return self._site[0] if self._site and self.load.shows(self._site[1]) else None

    def _run(self, place: int | None) -> None:
        inputs, settings = self.load.inputs(), self._settings()
        previous = replace(self.state.registration) if self._same_inputs() else None
        if place is not None and place != settings.place:
            # Decisions about one place say nothing of another. Undo brings them back.
            previous, settings = None, replace(settings, place=place)
        elif previous is not None and previous.settings.region != settings.region:
            settings = replace(settings, place=0)

        def work(progress: Progress) -> Registration:
            with progress.step("start"):
                load_torch_libraries()
                from ...methods.nets.devices import choose_device
                from ...workflows.register.pipeline import register

                self._on_device.emit(f"Device: {_DEVICES[choose_device(settings.device).type]}.")
            return register(**inputs(), settings=settings, previous=previous, progress=progress)

        self._launch(work, "Registering…")

    def _start_by_hand(self) -> None:
        if self._same_inputs() and not self._other_slab():
            self.placing.emit()
        else:
            self._start(self._open_unmatched)

    def _other_slab(self) -> bool:
        """Whether Load may show a better slab than the review, which has no pairs to lose."""
        moving, fixed = self.load.sides.values()
        return fixed.is_volume and not moving.has_depth and not len(self.state.matches)

    def _open_unmatched(self) -> None:
        inputs, settings = self.load.inputs(), self._settings()
        side = self.load.sides["fixed"]
        volume, slab_um = (side.recording, side.slab_um) if side.is_volume else (None, (0.0, 0.0))

        def work(progress: Progress) -> Registration:
            from ...workflows.register.pipeline import unmatched

            slab, reading = None, settings.reading("fixed")
            if volume is not None:
                reading = replace(reading, channel=channel_choices(volume, reading)[0])
                slab = Slab.flat(prepare(volume, reading).grid, *slab_um)
            return unmatched(**inputs(), settings=settings, progress=progress, slab=slab)

        self._launch(work, "Reading the images…", self.placing.emit)

    def _launch(
        self,
        work: Callable[[Progress], Registration],
        doing: str,
        then: Callable[[], None] | None = None,
    ) -> None:
        sources, again, site = self.load.sources, self._same_inputs(), self._chosen_site()
        for side in self.load.sides.values():
            side.pin()

        def done(registration: Registration) -> None:
            self.reviewed = sources
            if again:
                self.state.edit(lambda review: review.apply("register again", registration))
            else:
                self.state.open(registration, site.folder if site else None, saved=False)
            self.registered.emit(sources)
            if then is not None:
                then()

        self.scene.prepare(False)
        self._steps, self._running = [], True
        self._say(doing)
        self.state.announced.emit("", False)
        self.state.task.run(partial(_smoothly, work), done)

    def _on_progress(self, step: str, _: float) -> None:
        if self._running and step and self._steps[-1:] != [step]:
            self._steps = [*(other for other in self._steps if other != step), step]
            lines = [f"✓ {done}" for done in self._steps[:-1]]
            self.steps.setText("\n".join([*lines, f"… {step}"]))
            self.steps.show()

    def _on_busy(self, busy: bool) -> None:
        for widget in (self.register, self.by_hand, self.places, self.more):
            widget.setEnabled(not busy)
        assert self.footer is not None
        self.footer.setEnabled(not busy and self.state.review is not None)
        if not busy:
            self._ended, self._running = self._running, False
        if self._ended and not busy:
            # A result, a cancel or "no match" follows at once, and says more.
            self._say("The run failed.")

    def _on_cancelled(self) -> None:
        if self._ended:
            self._say("Cancelled.")

    def _on_failed(self, error: NeuroregError) -> None:
        if isinstance(error, NoMatchError):
            self._say("No match.", str(error), *_marked(error.warnings), _ADVICE)

    def _on_opened(self) -> None:
        self._on_busy(self.state.task.busy)
        self.register.setText("Register" if self.state.review is None else "Register again")
        self.places.hide()

    def _describe(self) -> None:
        registration = self.state.registration
        if not len(registration.matches):
            count = "four, not all at one depth," if registration.is_stack else "three"
            self._say("No pairs yet.", f"Place {count} under Review, then register again.")
            return
        facts = [f"Method: {registration.method}."]
        if seconds := sum(registration.seconds.values()):
            facts.append(f"It took {seconds:.1f} s.")
        if (pose := registration.pose) is not None:
            tilt = "" if registration.slab is None else f", tilted by {pose.tilt_deg:.0f}°"
            facts.insert(
                0,
                f"Ex vivo, the field is {'mirrored, ' * pose.mirrored}turned by "
                f"{pose.rotation_deg:.0f}°{tilt} and {pose.scale:.0%} of its living size.",
            )
        headline = f"Registered, with {registration.matches.kept.sum()} matches."
        self._say(headline, " ".join(facts), *_marked(registration.notes))

    def _say(self, outcome: str, *paragraphs: str) -> None:
        self.outcome.setText(outcome)
        self.notes.setText(in_dock_words("\n\n".join(paragraphs)))
        self.notes.setVisible(bool(paragraphs))
        self.steps.hide()


def _smoothly(work: Callable[[Progress], Registration], progress: Progress) -> Registration:
    with no_full_collections():
        return work(progress)


def _marked(warnings: tuple[str, ...]) -> list[str]:
    return [f"⚠ {warning}" for warning in warnings]
