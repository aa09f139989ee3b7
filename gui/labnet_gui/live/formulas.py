"""The formulas that are offered for the splines, and the button that refits with one."""

from collections.abc import Mapping

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from labnet.identification.splines.formulas import Match, advice
from labnet_gui.parts.listing import Listing
from labnet_gui.parts.widgets import ElidedLabel, Label, button, column, row


class Formulas(QWidget):
    chosen = Signal(str, object)  # an edge, and its Match

    def __init__(self) -> None:
        super().__init__()
        self._offers: list[tuple[str, Match]] = []
        self.table = Listing("Edge", "Family", "Off by", "In band", stretch=(1,), right=(2,))
        self.formula, self.advice = ElidedLabel(), Label(tone="warning")
        self.formula.keeps_end = False
        self.advice.setWordWrap(True)
        self.refit = button("Refit with it", self._choose)
        below = row(self.formula, self.refit, grow=self.formula)
        self.setLayout(column(self.table, self.advice, below, grow=self.table))
        self.table.setSelectionMode(Listing.SelectionMode.SingleSelection)
        self.table.itemSelectionChanged.connect(self._select)
        self.show_offers({})

    def show_offers(self, offered: Mapping[str, list[Match]]) -> None:
        self._offers = [(edge, match) for edge, found in offered.items() for match in found]
        self.table.fill(
            (
                edge.replace("->", "→"),
                match.family,
                f"{100 * match.misfit:.2g}%",
                "yes" if match.is_within_band else "no",
            )
            for edge, match in self._offers
        )
        edges: dict[str, list[str]] = {}
        for edge, found in offered.items():
            edges.setdefault(advice(found), []).append(edge.replace("->", "→"))
        said = [f"{', '.join(names)}: {words}" for words, names in edges.items() if words]
        self.advice.setText("\n".join(said))
        self.advice.setVisible(bool(said))
        self._select()

    def _selected(self) -> tuple[str, Match] | None:
        rows = [index.row() for index in self.table.selectedIndexes()]
        return self._offers[rows[0]] if rows and rows[0] < len(self._offers) else None

    def _select(self) -> None:
        offer = self._selected()
        self.formula.setText(f"f = {offer[1]}" if offer else "Choose a row to see its formula.")
        self.refit.setEnabled(bool(offer))

    def _choose(self) -> None:
        if offer := self._selected():
            self.chosen.emit(*offer)
