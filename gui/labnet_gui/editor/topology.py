"""Edits to a draft's graph, which carry along every setting that names a node or an edge."""

import re
from contextlib import suppress
from itertools import count

from labnet.campaign import Calibration
from labnet.campaign.keys import dotted, split_key
from labnet.errors import InputError
from labnet.model.network import Edge, Network, edge_name, split_edge
from labnet_gui.editor.draft import Data, Draft, Key, find, put, standard_edge

EDGES = ("network", "edges")
MEASURED = ("network", "measured")
_SKIP = ("calibration", "skip")
_BY_EDGE = (("network", "dictionaries"), ("network", "guess"), ("simulation", "edges"))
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
    """Each edge in its standard spelling, or as the file has it if it is malformed."""
    listed = draft.get(EDGES)
    return [standard_edge(str(edge)) for edge in listed] if isinstance(listed, list) else []


def nodes(draft: Draft) -> list[str]:
    """The nodes that have an edge, in natural order. A renamed one keeps its place."""
    places = {node: at for at, node in enumerate(draft.snapshot.order)}
    return sorted(_joined(edges(draft)), key=lambda n: (places.get(n, len(places)), _natural(n)))


def sinks(draft: Draft) -> list[str]:
    tails = {tail for tail, head in _pairs(edges(draft)) if tail != head}
    return [node for node in nodes(draft) if node not in tails]


def measured(draft: Draft) -> list[str]:
    listed = draft.get(MEASURED)
    return [str(node).strip() for node in listed] if isinstance(listed, list) else sinks(draft)


def outline(draft: Draft) -> Network:
    """The graph alone, to draw while the rest is still wrong. A cycle raises InputError."""
    pairs = dict.fromkeys(_pairs(edges(draft)))
    return Network(tuple(Edge(tail, head, ()) for tail, head in pairs), tuple(measured(draft)))


def set_measured(draft: Draft, node: str, wanted: bool) -> None:
    chosen = {*measured(draft), node} if wanted else set(measured(draft)) - {node}
    listed = [each for each in nodes(draft) if each in chosen]
    with draft.editing() as data:  # left unsaid, the sensors follow the sinks as the graph grows
        put(data, MEASURED, None if listed == sinks(draft) else listed)


def add_node(draft: Draft) -> None:
    taken = {*nodes(draft), *draft.snapshot.loose}
    name = next(str(number) for number in count(1) if str(number) not in taken)
    with draft.editing(loose=(*draft.snapshot.loose, name)):
        pass


def add_edge(draft: Draft, tail: str, head: str) -> None:
    name = edge_name(f"{tail} -> {head}")
    if name in edges(draft):
        raise InputError(f'The edge "{name}" is there already.')
    Network(tuple(Edge(*pair, ()) for pair in _pairs([*edges(draft), name])), ())  # no cycle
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

    def restepped(step: object) -> object:
        return re.sub(
            rf"(?i:^(node|sensor)[ .:]*){re.escape(old)}$", lambda m: f"{m[1]} {new}", str(step)
        )

    with draft.editing(
        loose=tuple(map(renamed, draft.snapshot.loose)),
        order=tuple(map(renamed, nodes(draft))),
        calibration=_renamed_calibration(draft.snapshot.calibration, old, new),
    ) as data:
        if isinstance(skipped := draft.get(_SKIP), list):
            put(data, _SKIP, list(map(restepped, skipped)))
        put(data, EDGES, list(map(respelt, edges(draft))))
        if draft.get(MEASURED) is not None:
            put(data, MEASURED, list(map(renamed, measured(draft))))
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
        put(data, EDGES, kept)
        if draft.get(MEASURED) is not None:
            put(data, MEASURED, [node for node in measured(draft) if node in joined])
        for keys, known in ((_BY_EDGE, set(kept)), (_by_node(data), joined)):
            for key in keys:
                for name in list(table) if isinstance(table := find(data, key), dict) else ():
                    if standard_edge(name) not in known:
                        put(data, (*key, name), None)


def _by_node(data: Data) -> tuple[Key, ...]:
    devices = table if isinstance(table := data.get("devices"), dict) else {}
    wired = [("devices", name, role) for name in devices for role in ("actuates", "measures")]
    return (*_BY_NODE, *wired)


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
