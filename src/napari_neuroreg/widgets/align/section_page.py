"""Placing one section of a series by pairs of points, beside the in-vivo tissue that it cut."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QBoxLayout, QComboBox

from ...geometry.transforms import Affine
from ...model import Array, InputError, Matches, Progress, Role
from ...result.registration import Registration
from ...workflows.review.review import Review
from ...workflows.review.viewpoints import Viewpoint
from ..controls.factories import label, row, tame, tooltip
from ..load.match_page import MatchPage
from .overlay_page import OverlayPage
from .pairs_page import PairsPage

if TYPE_CHECKING:
    from ...workflows.review.section_placing import SectionInputs

T = TypeVar("T")


class SectionPairs:
    """The pairs of one section. They only start a run, and so are no matches of the review."""

    def __init__(self, placing: Registration, changed: Callable[[], Any]) -> None:
        self.review, self._changed = Review(placing), changed
        self.selection: tuple[int, ...] = ()

    @property
    def matches(self) -> Matches:
        return self.review.matches

    def select(self, ids: Sequence[int] | Array) -> None:
        self.selection = tuple(map(int, ids))
        self._changed()

    def edit(self, change: Callable[[Review], T]) -> T:
        result = change(self.review)
        self._changed()
        return result

    def undo(self) -> None:
        self.edit(Review.undo)

    def redo(self) -> None:
        self.edit(Review.redo)


class SectionPage(PairsPage):
    #: A run has placed the section with this number, as it was asked to.
    placed = Signal(int)
    #: `held` has changed, or is another.
    edited = Signal()

    def __init__(self, match: MatchPage, overlay: OverlayPage) -> None:
        super().__init__(match, overlay)
        #: The section on show, and the one that a run is placing.
        self.number: int | None = None
        self._asked: int | None = None
        self._inputs: SectionInputs | None = None
        #: The inputs and their readings that `_inputs` and `_pairs` are for.
        self._made_for: tuple[Any, ...] = ()
        self._pairs: dict[int, SectionPairs] = {}
        self.sections, self.origin = QComboBox(), label()
        self.sections.setToolTip(tooltip("The section to place. The others are sought from it."))
        tame(self.sections)
        self.sections.activated.connect(lambda index: self.choose(self.sections.itemData(index)))
        layout = self.layout()
        assert isinstance(layout, QBoxLayout)
        layout.insertLayout(0, row(self.sections))
        layout.insertWidget(1, self.origin)
        self._titles["section"].setText("Depth, layer")
        self.find_rest.setText("Place this section")
        self.find_rest.setToolTip(tooltip("Register again from your pairs. Your decisions stay."))
        match.registered.connect(self._on_registered)
        match.launched.connect(self._on_launched)

    @property
    def available(self) -> bool:
        return self.match.load.has_sections and self.overlay.available

    def choose(self, number: int) -> None:
        """Turn to another section. The pairs of each are kept."""
        self.number, self._opened = number, False
        if self.active:
            self.leave()
            self.enter()

    def enter(self) -> None:
        sides = self.match.load.sides.values()
        made_for = tuple((s.content, s.cells.source, s.reading) for s in sides)
        if made_for != self._made_for:
            self._made_for, self._inputs, self._pairs, self._opened = made_for, None, {}, False
        super().enter()

    def _open(self) -> None:
        try:
            inputs, settings = self.match.load.inputs(), self.match.settings()
        except InputError as error:
            self.state.warn(str(error))
            return
        known, wanted = self._inputs, self.number
        result = replace(self.state.registration) if self.match.same_inputs() else None
        missed = [part.number for part in result.fixed.parts if not part.found] if result else []

        def work(progress: Progress) -> tuple[Any, ...]:
            from ...workflows.review.section_placing import (
                SectionInputs,
                expected_pairs,
                first_views,
            )

            opened = known or SectionInputs.open(inputs(), settings, progress)
            numbers = missed or opened.series.numbers
            number = numbers[len(numbers) // 2]
            number = wanted if wanted in opened.series.numbers else number
            placing = opened.unpaired(number, progress)
            expected = expected_pairs(result, number, placing) if result else None
            views = first_views(placing, expected, opened.series.section_um)
            return opened, number, placing, expected, views

        self._opener.run(work, lambda found: self._on_section(missed, *found))

    def _on_section(
        self,
        missed: list[int],
        inputs: "SectionInputs",
        number: int,
        placing: Registration,
        expected: Matches | None,
        views: dict[Role, Viewpoint],
    ) -> None:
        self._inputs, self.number = inputs, number
        self.held = self._pairs.setdefault(number, SectionPairs(placing, self._refresh))
        self.sections.clear()
        for other in inputs.series.numbers:
            self.sections.addItem(f"Section {other}{': not found' * (other in missed)}", other)
        self.sections.setCurrentIndex(inputs.series.numbers.index(number))
        self.origin.setText(
            "No section has a place yet. Find this one's cells in vivo, at any depth."
            if expected is None
            else "In vivo is cut where this section should lie. Turn or mirror ex vivo to suit."
        )
        self._take(placing, [placing.moving.searched, placing.fixed.searched], views)
        if expected is not None:
            own, other_view = self.views.values()
            world = own.viewpoint.to_world(expected.moving)
            view = other_view.viewpoint.showing(world, expected.fixed)
            # Its neighbour may lie on another part of a large slide.
            inside = placing.fixed.searched.grid.contains(view.centre)
            other_view.viewpoint = view if inside else view.at(other_view.viewpoint.centre)
        self._start()
        self._refresh()

    @property
    def _needed(self) -> tuple[int, str]:
        stacks = all(view.is_volume for view in self.views.values())
        return (4, "not all at one depth") if stacks else (3, "")

    def _refresh(self) -> None:
        if self._opened:
            super()._refresh()
        else:
            self.find_rest.setEnabled(False)
        self.edited.emit()

    def _predicted(self) -> tuple[Role, Array] | None:
        predicted, pairs = super()._predicted(), self.pairs
        if self._first and predicted and pairs.moving.shape[1] > len(self._first[1]):
            # A flat section says nothing of depth, so its points lie in the plane of the pairs.
            return "moving", Affine.fit(pairs.fixed, pairs.moving)(self._first[1])
        return predicted

    def _find_rest(self) -> None:
        from ...workflows.review.section_placing import start_of

        if self.number is not None:
            placing = self._pairs[self.number].review.registration
            self.match.run(start=start_of(self.number, placing, self.pairs))
            self._asked = self.number

    def _on_launched(self) -> None:
        self._asked = None

    def _on_registered(self) -> None:
        number, parts = self._asked, self.state.registration.fixed.parts
        if any(part.number == number and part.found for part in parts):
            self.placed.emit(number)
        elif number is not None:
            self.state.warn(
                f"The cells of section {number} do not bear out your pairs, so it has no place. "
                "The pairs are still under Align; check them, or add more."
            )
