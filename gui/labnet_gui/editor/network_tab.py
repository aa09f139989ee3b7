"""Editing the nodes, the edges and their dictionaries."""

from collections.abc import Callable
from dataclasses import replace

from PySide6.QtWidgets import QWidget

from labnet_gui.editor import topology
from labnet_gui.editor.binding import PAIRS, RANGE, TERMS, TEXT, Binding, bind, fixed
from labnet_gui.editor.draft import Draft, put
from labnet_gui.editor.fields import Table, form
from labnet_gui.parts.widgets import Choice, Label, button, column, row


def dictionary_fields(draft: Draft) -> list[tuple[str, Binding, str]]:
    return [
        (
            "Dictionary",
            bind(draft, ("network", "dictionary"), TERMS, "such as x, x^2, sin(5*x)"),
            "An edge is a weighted sum of these functions, unless it has its own below.",
        ),
        (
            "Parameters",
            bind(draft, ("network", "parameters"), PAIRS, "none; k = 2.0 allows tanh(k*x)"),
            "Unknowns inside dictionary functions, with their starting values.",
        ),
    ]


def dictionary_cell(draft: Draft, edge: str) -> Binding:
    common = TERMS.show(draft.get(("network", "dictionary")) or "")
    return bind(draft, ("network", "dictionaries", edge), TERMS, common)


class NetworkTab(QWidget):
    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self._draft = draft
        self.nodes = Table(
            draft,
            {"Name": 0, "Measured": 11, "Amplitude": 14, "Limit": 14, "Unit": 10},
            self._node_names,
            self._node_cells,
            self.remove,
        )
        self.edges = Table(
            draft,
            {"Edge": 0, "Dictionary": 0, "True function (simulated)": 0, "Rough guess": 16},
            lambda: topology.edges(draft),
            self._edge_cells,
            self.remove,
        )
        self.tail, self.head = Choice("From node"), Choice("To node")
        for box in (self.tail, self.head):
            box.setMinimumContentsLength(10)
            box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        title = "Name", bind(draft, ("name",), TEXT), "The campaign's title."
        common = form(draft, title, *dictionary_fields(draft))
        node_bar = row(
            Label("Nodes", kind="heading"),
            Label("Double-click a cell to edit it", tone="muted"),
            None,
            button("Add node", self._add_node),
            button("Remove node", lambda: self.nodes.with_current(self.remove)),
        )
        edge_bar = row(
            Label("Edges", kind="heading"),
            None,
            self.tail,
            Label("→"),
            self.head,
            button("Add edge", lambda: self.join(self.tail.currentText(), self.head.currentText())),
            button("Remove edge", lambda: self.edges.with_current(self.remove)),
        )
        self.setLayout(column(common, node_bar, self.nodes, edge_bar, self.edges, margin=10))
        draft.changed.connect(self._refresh)
        self._refresh()

    def join(self, tail: str, head: str) -> None:
        self.edges.attempt(lambda: topology.add_edge(self._draft, tail, head))

    def remove(self, name: str) -> None:
        """A node with its edges, or an edge."""
        is_edge = name in self.edges.rows.names
        (topology.remove_edge if is_edge else topology.remove_node)(self._draft, name)

    def menu_for(self, name: str) -> dict[str, Callable[[], object]]:
        """What can be done to a node or an edge, or with no name to the graph."""
        if not name:
            return {"Add node": self._add_node}
        entries: dict[str, Callable[[], object]] = {}
        if name in self.nodes.rows.names:
            entries["Rename"] = lambda: self.nodes.select(name, edit=True)
        if name in topology.nodes(self._draft):
            wanted = name not in self._measured
            word = "Measure" if wanted else "Do not measure"
            entries[word] = lambda: topology.set_measured(self._draft, name, wanted)
        return entries | {f"Remove {name[:40]}": lambda: self.remove(name)}

    def _add_node(self) -> None:
        topology.add_node(self._draft)
        self.head.setCurrentIndex(self.head.count() - 1)
        self.nodes.view.scrollToBottom()

    def _node_names(self) -> list[str]:
        self._measured = set(topology.measured(self._draft))
        return [*topology.nodes(self._draft), *self._draft.snapshot.loose]

    def _refresh(self) -> None:
        names = self.nodes.rows.names
        for box, otherwise in ((self.tail, 0), (self.head, len(names) - 1)):
            chosen = box.currentText()
            box.clear()
            box.addItems(names)
            box.setCurrentIndex(names.index(chosen) if chosen in names else otherwise)

    def _node_cells(self, node: str) -> list[Binding]:
        draft = self._draft
        name = Binding((), lambda: node, lambda new: topology.rename_node(draft, node, new))
        if node in draft.snapshot.loose:
            return [name, fixed(""), fixed("", hint="no edge yet"), fixed(""), fixed("")]
        measured = Binding(
            topology.MEASURED,
            lambda: node in self._measured,
            lambda wanted: topology.set_measured(draft, node, wanted),
        )
        unit = bind(draft, ("network", "units", node), TEXT)
        bounds = self._bound(node, "amplitude", "1.0"), self._bound(node, "limit", "none")
        return [name, measured, *bounds, unit]

    def _bound(self, node: str, name: str, default: str) -> Binding:
        """One node's share of a range that the experiment gives for all nodes, or by node."""
        draft, key = self._draft, ("experiment", name)
        common = draft.get(key)
        if common is None or isinstance(common, dict):
            return bind(draft, (*key, node), RANGE, default)

        def write(text: str) -> None:
            with draft.editing() as data:
                put(data, key, dict.fromkeys(topology.nodes(draft), common))
                put(data, (*key, node), RANGE.parse(text))

        return replace(bind(draft, (*key, node), RANGE, RANGE.show(common)), write=write)

    def _edge_cells(self, edge: str) -> list[Binding]:
        draft = self._draft
        return [
            fixed(edge, topology.EDGES),
            dictionary_cell(draft, edge),
            bind(draft, ("simulation", "edges", edge), TEXT),
            bind(draft, ("network", "guess", edge), TEXT),
        ]
