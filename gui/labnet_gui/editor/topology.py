"""Edits to a draft's graph, which carry along every setting that names a node or an edge."""

import re
from collections.abc import Callable, Container
from contextlib import suppress
from itertools import count

from labnet.campaign import Calibration
from labnet.campaign.keys import dotted, split_key
from labnet.campaign.tables import NoiseSection
from labnet.errors import InputError
from labnet.model.formulas.algebra import symbol
from labnet.model.formulas.expression import Expression, named_nodes, renamed_node
from labnet.model.network import Edge, Network, edge_name, split_edge
from labnet_gui.editor.draft import Data, Draft, Key, find, put, standard_edge

EDGES = ("network", "edges")
FLOWS = ("network", "flows")
EXCITED: Key = ("network", "excited")
PARAMETERS = ("network", "parameters")
MEASURED: Key = ("network", "measured")
_SKIP = ("calibration", "skip")
_BY_EDGE = (
    ("network", "dictionaries"),
    ("network", "functions"),
    ("network", "guess"),
    ("simulation", "edges"),
)
_DICTIONARY = ("network", "dictionary")
_BY_NODE = (
    ("network", "units"),
    ("experiment", "amplitude"),
    ("experiment", "limit"),
    ("calibration", "nodes"),
    ("calibration", "sensors"),
    ("simulation", "nodes"),
    ("simulation", "sensors"),
)


def edges(draft: Draft) -> list[str]:
    """Each edge, flows too, in its standard spelling, or as the file has it if it is malformed."""
    places = {edge: at for at, edge in enumerate(draft.snapshot.edge_order)}
    listed = _listed(draft, EDGES) + flows(draft)
    return sorted(listed, key=lambda edge: places.get(edge, len(places)))


def flows(draft: Draft) -> list[str]:
    return _listed(draft, FLOWS)


def nodes(draft: Draft) -> list[str]:
    """The nodes that have an edge, in natural order. A renamed one keeps its place."""
    places = {node: at for at, node in enumerate(draft.snapshot.order)}
    return sorted(_joined(edges(draft)), key=lambda n: (places.get(n, len(places)), _natural(n)))


def sinks(draft: Draft) -> list[str]:
    """The nodes that are measured unless others are listed: each last node, or last cycle."""
    depths = Network(_outlined(draft), ()).depths
    return [node for node in nodes(draft) if not depths[node]]


def measured(draft: Draft) -> list[str]:
    return _chosen(draft, MEASURED, sinks)


def wired(draft: Draft) -> list[str]:
    """The nodes that are driven unless others are listed: those with an actuator, or else all."""
    tables = [draft.table(("devices", name, "actuates")) for name in draft.table(("devices",))]
    return [n for n in nodes(draft) if any(n in table for table in tables)] or nodes(draft)


def excited(draft: Draft) -> list[str]:
    return _chosen(draft, EXCITED, wired)


def outline(draft: Draft) -> Network:
    """The graph alone, to draw while the rest is still wrong."""
    return Network(_outlined(draft), tuple(measured(draft)))


def set_measured(draft: Draft, node: str, wanted: bool) -> None:
    _choose(draft, MEASURED, sinks, node, wanted)


def set_excited(draft: Draft, node: str, wanted: bool) -> None:
    _choose(draft, EXCITED, wired, node, wanted)


def set_flow(draft: Draft, edge: str, wanted: bool) -> None:
    chosen = {*flows(draft), edge} if wanted else set(flows(draft)) - {edge}
    with draft.editing(edge_order=tuple(edges(draft))) as data:
        _put_edges(data, edges(draft), chosen)


def add_node(draft: Draft) -> None:
    taken = {*nodes(draft), *draft.snapshot.loose}
    name = next(str(number) for number in count(1) if str(number) not in taken)
    with draft.editing(loose=(*draft.snapshot.loose, name)):
        pass


def add_edge(draft: Draft, tail: str, head: str) -> None:
    name = edge_name(f"{tail} -> {head}")
    if name in edges(draft):
        raise InputError(f'The edge "{name}" is there already.')
    _set_edges(draft, [*edges(draft), name])


def remove_edge(draft: Draft, name: str) -> None:
    _set_edges(draft, [edge for edge in edges(draft) if edge != name])


def remove_node(draft: Draft, node: str) -> None:
    _set_edges(draft, [edge for edge in edges(draft) if node not in _joined([edge])], gone=node)


def rename_node(draft: Draft, old: str, new: str) -> None:
    if new == old:
        return
    if not new or "->" in new or "→" in new:
        raise InputError("A node needs a name, with no arrow in it.")
    if new in (*nodes(draft), *draft.snapshot.loose):
        raise InputError(f'There is a node "{new}" already. Choose another name.')

    def renamed(node: str) -> str:
        return new if node == old else node

    def respelt(edge: str) -> str:
        return " -> ".join(map(renamed, split_edge(edge))) if old in _joined([edge]) else edge

    def reworded(value: object) -> object:
        if isinstance(value, dict):
            return {name: reworded(each) for name, each in value.items()}
        if isinstance(value, list):
            return list(map(reworded, value))
        return renamed_node(value, old, new) if isinstance(value, str) else value

    def restepped(step: object) -> object:
        return re.sub(
            rf"(?i:^(node|sensor)[ .:]*){re.escape(old)}$", lambda m: f"{m[1]} {new}", str(step)
        )

    with draft.editing(
        loose=tuple(map(renamed, draft.snapshot.loose)),
        order=tuple(map(renamed, nodes(draft))),
        edge_order=tuple(map(respelt, edges(draft))),
        calibration=_renamed_calibration(draft.snapshot.calibration, old, new),
    ) as data:
        if isinstance(skipped := draft.get(_SKIP), list):
            put(data, _SKIP, list(map(restepped, skipped)))
        _put_edges(data, list(map(respelt, edges(draft))), set(map(respelt, flows(draft))))
        for key in MEASURED, EXCITED:
            if isinstance(listed := draft.get(key), list):
                put(data, key, [renamed(str(node).strip()) for node in listed])
        for key in _DICTIONARY, *_BY_EDGE:
            if (formulas := find(data, key)) is not None:
                put(data, key, reworded(formulas))
        for keys, change in ((_BY_EDGE, respelt), (_by_node(data), renamed)):
            for key in keys:
                if isinstance(table := find(data, key), dict):
                    put(data, key, {change(name): value for name, value in table.items()})


def _renamed_calibration(text: str, old: str, new: str) -> str:
    try:
        record = Calibration.from_toml(text).model_dump(exclude_none=True)
    except InputError:  # there is none, or the verdict already says what is wrong with it
        return text
    names = {f"{role}{old}": f"{role}{new}" for role in ("", "actuator ", "sensor ")}
    for table in ("nodes", "sensors", "wiring"):
        record[table] = {names.get(name, name): value for name, value in record[table].items()}
    for pair in record["correlations"]:
        keys = map(split_key, pair["between"])
        pair["between"] = [dotted(table, names.get(n, n), what) for table, n, what in keys]
    return Calibration.model_validate(record).to_toml()


def _set_edges(draft: Draft, kept: list[str], gone: str | None = None) -> None:
    joined = _joined(kept)
    loose = [n for n in (*nodes(draft), *draft.snapshot.loose) if n not in joined and n != gone]
    with draft.editing(loose=tuple(loose)) as data:
        _put_edges(data, kept, flows(draft))
        for key in MEASURED, EXCITED:
            if isinstance(listed := draft.get(key), list):
                put(data, key, [node for node in listed if str(node).strip() in joined])
        for keys, known in ((_BY_EDGE, set(kept)), (_by_node(data), joined)):
            for key in keys:
                for name in list(table) if isinstance(table := find(data, key), dict) else ():
                    if standard_edge(name) not in known:
                        put(data, (*key, name), None)


def _put_edges(data: Data, names: list[str], flowing: Container[str]) -> None:
    put(data, EDGES, [name for name in names if name not in flowing])
    put(data, FLOWS, [name for name in names if name in flowing] or None)


def _listed(draft: Draft, key: Key) -> list[str]:
    listed = draft.get(key)
    return [standard_edge(str(edge)) for edge in listed] if isinstance(listed, list) else []


def _chosen(draft: Draft, key: Key, default: Callable[[Draft], list[str]]) -> list[str]:
    listed = draft.get(key)
    return [str(node).strip() for node in listed] if isinstance(listed, list) else default(draft)


def _choose(
    draft: Draft, key: Key, default: Callable[[Draft], list[str]], node: str, wanted: bool
) -> None:
    before = set(_chosen(draft, key, default))
    chosen = before | {node} if wanted else before - {node}
    listed = [each for each in nodes(draft) if each in chosen]
    with draft.editing() as data:  # left unsaid, the list follows the graph as that grows
        put(data, key, None if listed == default(draft) else listed)


def _outlined(draft: Draft) -> tuple[Edge, ...]:
    """Edges whose only terms are the other nodes that theirs name."""
    known, flowing, outlined = _joined(edges(draft)), set(flows(draft)), []
    for tail, head in dict.fromkeys(_pairs(edges(draft))):
        name = f"{tail} -> {head}"
        keys = ("network", "functions", name), ("network", "dictionaries", name), _DICTIONARY
        given = next(filter(None, map(draft.get, keys)), "")
        texts = map(str, given if isinstance(given, list) else [given])
        named = [node for text in texts for node in named_nodes(text) if node in known]
        terms = tuple(Expression(node, symbol(f"x[{node}]")) for node in named)
        outlined.append(Edge(tail, head, terms, is_flow=name in flowing))
    return tuple(outlined)


def _by_node(data: Data) -> tuple[Key, ...]:
    devices = table if isinstance(table := data.get("devices"), dict) else {}
    wires = [("devices", name, role) for name in devices for role in ("actuates", "measures")]
    return (*_BY_NODE, *wires, *(("noise", part) for part in NoiseSection.model_fields))


def _natural(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name.casefold()), name


def _pairs(names: list[str]) -> list[tuple[str, str]]:
    pairs = []
    for name in names:
        with suppress(InputError):
            pairs.append(split_edge(name))
    return pairs


def _joined(names: list[str]) -> set[str]:
    return {node for pair in _pairs(names) for node in pair}
