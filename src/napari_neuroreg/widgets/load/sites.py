"""Stepping through the sites of a batch, the worst first."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QSizePolicy

from ...model import Progress
from ..controls.factories import row, tame, tooltip
from ..page import Keyed
from ..state import ReviewState

if TYPE_CHECKING:
    from ...workflows.batch.state import SiteResult


class Sites(Keyed):
    """Hidden unless a batch is open. A site's decisions are saved before the next is opened."""

    #: The `SiteResult` to show.
    wanted = Signal(object)

    def __init__(self, state: ReviewState) -> None:
        super().__init__()
        self.state = state
        self.sites: list[SiteResult] = []
        self.index = 0
        self._folder = Path()
        self._lister = state.new_worker()
        self.list = QComboBox()
        tame(self.list)
        self.list.setToolTip(tooltip("The batch's sites, the worst first."))
        saves = "Your decisions on this one are saved first."
        self.previous = self.keyed(
            "◀", "PageUp", f"The site before. {saves}", partial(self._step, -1)
        )
        self.next = self.keyed("▶", "PageDown", f"The next site. {saves}", partial(self._step, 1))
        for pressed in (self.previous, self.next):
            pressed.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.setLayout(row(self.previous, self.list, self.next))
        self.hide()
        self.list.activated.connect(self._go)
        state.task.busy_changed.connect(self.setDisabled)
        state.saved.connect(self._update)

    @property
    def site(self) -> "SiteResult | None":
        return self.sites[self.index] if self.sites else None

    def open(self, folder: Path) -> None:
        self._folder = folder
        self.state.task.run(partial(_list, folder), self._on_listed)

    def put_away(self) -> None:
        self.sites = []
        self.hide()

    def _on_listed(self, sites: "list[SiteResult]") -> None:
        self.sites, self.index = sites, 0
        self.setVisible(bool(sites))
        if sites:
            self._show(next((i for i, s in enumerate(sites) if s.status == "registered"), 0))

    def _update(self) -> None:
        """Show the new figures of a saved site, and keep the order that the user knows."""

        def done(sites: "list[SiteResult]") -> None:
            by_name = {site.name: site for site in sites}
            self.sites = [by_name.get(site.name, site) for site in self.sites]
            self._fill()

        if self.sites:
            self._lister.run(partial(_list, self._folder), done)

    def _step(self, by: int) -> None:
        self._go(self.index + by)

    def _go(self, index: int) -> None:
        self.list.setCurrentIndex(self.index)
        state, folder = self.state, self.sites[self.index].folder
        if index == self.index:
            return
        if state.review is not None and state.review.changed and state.folder == folder:
            state.save(folder, partial(self._show, index))
        else:
            self._show(index)

    def _show(self, index: int) -> None:
        self.index = index
        self._fill()
        self.wanted.emit(self.site)

    def _fill(self) -> None:
        self.list.clear()
        for number, site in enumerate(self.sites, 1):
            outcome = site.status.replace("_", " ")
            outcome = outcome if site.error_um is None else f"{site.error_um:.1f} µm"
            self.list.addItem(f"{number}/{len(self.sites)}  {site.name}: {outcome}")
        self.list.setCurrentIndex(self.index)
        self.previous.setEnabled(self.index > 0)
        self.next.setEnabled(self.index < len(self.sites) - 1)


def _list(folder: Path, _: Progress) -> "list[SiteResult]":
    from ...workflows.batch.state import list_sites

    return list_sites(folder)
