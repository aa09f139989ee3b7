"""Editing the nodes, the edges and their functions."""

from collections.abc import Callable
from dataclasses import replace

from PySide6.QtWidgets import QWidget

from labnet_gui.editor import topology
from labnet_gui.editor.binding import PAIRS, RANGE, TERMS, TEXT, Binding, bind, fixed
from labnet_gui.editor.draft import Draft, put
from labnet_gui.editor.fields import Table, form
from labnet_gui.editor.unknowns import function_cell, parameter_table
from labnet_gui.parts.widgets import Choice, Label, button, column, row


def dictionary_fields(draft: Draft) -> list[tuple[str, Binding, str]]:
    return [
        (
            "Dictionary",
            bind(
                draft,
                ("network", "dictionary"),
                TERMS,
                "spline; or terms, such as x, x^2, sin(5*x)",
            ),
            "An edge is a weighted sum of these functions, unless it has its own below. A spline "
            "is a smooth curve of any shape.",
        ),
        (
            "Parameters",
            bind(draft, topology.PARAMETERS, PAIRS, "none; k = 2.0 allows tanh(k*x)"),
            "Unknowns inside dictionary functions, with their starting values.",
        ),
    ]


def dictionary_cell(draft: Draft, edge: str) -> Binding:
    common = TERMS.show(draft.get(("network", "dictionary")) or "spline")
    is_whole = draft.get(("network", "functions", edge)) is not None
    return bind(draft, ("network", "dictionaries", edge), TERMS, "" if is_whole else common)


class NetworkTab(QWidget):
    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self._draft = draft
        self.nodes = Table(
            draft,
            {"Name": 0, "Measured": 11, "Driven": 8, "Amplitude": 14, "Limit": 14, "Unit": 10},
            self._node_names,
            self._node_cells,
            self.remove,
        )
        self.edges = Table(
            draft,
            {
                "Edge": 0,
                "Flow": 6,
                "Dictionary": 0,
                "Or whole function": 0,
                "True function": 0,
                "Rough guess": 13,
            },
            lambda: topology.edges(draft),
            self._edge_cells,
            self.remove,
        )
        self.parameters = parameter_table(draft)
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
        self.setLayout(
            column(common, node_bar, self.nodes, edge_bar, self.edges, self.parameters, margin=10)
        )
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
            driven = name not in self._excited
            word = "Drive" if driven else "Do not drive"
            entries[word] = lambda: topology.set_excited(self._draft, name, driven)
        if name in self.edges.rows.names:
            flowing = name not in topology.flows(self._draft)
            word = "Make it a flow" if flowing else "Make it a plain edge"
            entries[word] = lambda: topology.set_flow(self._draft, name, flowing)
        return entries | {f"Remove {name[:40]}": lambda: self.remove(name)}

    def _add_node(self) -> None:
        topology.add_node(self._draft)
        self.head.setCurrentIndex(self.head.count() - 1)
        self.nodes.view.scrollToBottom()

    def _node_names(self) -> list[str]:
        self._measured = set(topology.measured(self._draft))
        self._excited = set(topology.excited(self._draft))
        return [*topology.nodes(self._draft), *self._draft.snapshot.loose]

    def _refresh(self) -> None:
        self.parameters.setVisible(bool(self.parameters.rows.names))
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
            return [name, fixed(""), fixed(""), fixed("", hint="no edge yet"), fixed(""), fixed("")]
        measured = Binding(
            topology.MEASURED,
            lambda: node in self._measured,
            lambda wanted: topology.set_measured(draft, node, wanted),
        )
        excited = Binding(
            topology.EXCITED,
            lambda: node in self._excited,
            lambda wanted: topology.set_excited(draft, node, wanted),
        )
        unit = bind(draft, ("network", "units", node), TEXT)
        bounds = self._bound(node, "amplitude", "1.0"), self._bound(node, "limit", "none")
        return [name, measured, excited, *bounds, unit]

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
            Binding(
                topology.FLOWS,
                lambda: edge in topology.flows(draft),
                lambda wanted: topology.set_flow(draft, edge, wanted),
            ),
            dictionary_cell(draft, edge),
            function_cell(draft, edge),
            bind(draft, ("simulation", "edges", edge), TEXT),
            bind(draft, ("network", "guess", edge), TEXT),
        ]
