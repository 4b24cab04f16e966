"""The Align step: its two ways of placing the field by hand, and its way for a section."""

from qtpy.QtWidgets import QCheckBox, QSizePolicy, QWidget

from ..controls.factories import button, column, row
from ..load.load_page import LoadPage
from ..load.match_page import MatchPage
from ..page import Page
from .overlay_page import OverlayPage
from .pairs_page import PairsPage
from .section_page import SectionPage


class AlignPage(Page):
    def __init__(self, load: LoadPage, match: MatchPage) -> None:
        super().__init__(load.state, load.stage)
        self.overlay = OverlayPage(load, match)
        self.pairs = PairsPage(match, self.overlay)
        self.section = SectionPage(match, self.overlay)
        self.way: Page = self.overlay
        self.by_overlay = button(
            "Lay one on the other",
            "Drag, turn and stretch the whole field.",
            lambda: self.use(self.overlay),
            checkable=True,
        )
        self.by_pairs = button(
            "Place pairs",
            "Click the same cells in two views, as in BigWarp.",
            lambda: self._ask_for_pairs(match),
            checkable=True,
        )
        self._ways = {self.overlay: self.by_overlay, self.pairs: self.by_pairs}
        self.footer = QWidget()
        self.footer.setLayout(
            column(self.overlay.refine, self.pairs.find_rest, self.section.find_rest)
        )
        self.footer.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.layers = QCheckBox("Show napari's layers, for their contrast")
        self.fill(row(self.by_overlay, self.by_pairs), *self._ways, self.section, self.layers)
        for way in (*self._ways, self.section):
            if margins := way.layout():
                margins.setContentsMargins(0, 4, 0, 0)
        self.use(self.overlay)

    @property
    def available(self) -> bool:
        return self.overlay.available or (self.way is self.pairs and self.pairs.available)

    def use(self, way: Page) -> None:
        """Switch to the overlay or to the pairs. Sections have only their own way."""
        if self.active:
            self.way.leave()
        self.way = way = self.section if self.section.available else way
        self.keys = self.overlay.keys | (way if way is self.section else self.pairs).keys
        for page, switch in self._ways.items():
            switch.setChecked(page is way)
            switch.setVisible(way is not self.section)
        for page in (*self._ways, self.section):
            for widget in filter(None, (page, page.footer)):
                widget.setVisible(page is way)
        if self.active:
            way.enter()

    def enter(self) -> None:
        if not self.way.available or self.section.available:
            self.use(self.overlay)
        super().enter()
        self.way.enter()

    def leave(self) -> None:
        super().leave()
        self.way.leave()

    def _ask_for_pairs(self, match: MatchPage) -> None:
        # The images may have to be read first, and that can fail.
        self.by_pairs.setChecked(self.way is self.pairs)
        match.start_by_hand()
