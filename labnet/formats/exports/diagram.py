"""The network as inline SVG."""

import math
from html import escape

from labnet.model.network import Network
from labnet.structure.layout import layered_positions

_LONGEST_NAME = 24
_LETTER, _HEIGHT, _ROW, _GAP, _MARGIN = 8.5, 32, 76, 70, 44  # pixels
_LOOP = 34


def diagram(network: Network) -> str:
    names = {
        node: node if len(node) <= _LONGEST_NAME else node[: _LONGEST_NAME - 1] + "…"
        for node in network.nodes
    }
    width = max(_HEIGHT, 18 + _LETTER * max(map(len, names.values())))
    places = layered_positions(network)
    top = min(y for _, y in places.values())
    centres = {
        node: (_MARGIN + width / 2 + x * (width + _GAP), _MARGIN + 8 + (y - top) * _ROW)
        for node, (x, y) in places.items()
    }
    parts = []
    for edge in network.edges:
        (x1, y1), (x2, y2) = centres[edge.tail], centres[edge.head]
        if edge.is_loop:
            y1 -= _HEIGHT / 2
            path = f"M{x1 - 7} {y1}c-18 -{_LOOP} 32 -{_LOOP} 14 0"
        elif x2 <= x1:  # it closes a cycle, and runs against the layers, so it bows below them
            y1, y2, low = y1 + _HEIGHT / 2, y2 + _HEIGHT / 2, max(y1, y2) + _HEIGHT / 2 + _LOOP
            path = f"M{x1 - 5} {y1}C{x1 - 5} {low} {x2 + 5} {low} {x2 + 5} {y2}"
        else:
            x1, x2 = x1 + width / 2, x2 - width / 2
            between = [(x, y) for x, y in centres.values() if x1 < x < x2]
            # Bow around any node that the straight line would cross.
            blocked = any(abs(y1 + (y2 - y1) * (x - x1) / (x2 - x1) - y) < 24 for x, y in between)
            bow = math.copysign(_ROW, y1 + y2) * blocked
            path = f"M{x1} {y1}Q{(x1 + x2) / 2} {(y1 + y2) / 2 + bow} {x2} {y2}"
        dashes = ' stroke-dasharray="7 3"' * edge.is_flow
        parts.append(
            f'<path class="edge" d="{path}"{dashes} marker-end="url(#tip)">'
            f"<title>{escape(edge.name)}{', a flow' * edge.is_flow}</title></path>"
        )
    for node, (x, y) in centres.items():
        parts.append(
            f'<g class="{"measured" if node in network.measured else "hidden"}">'
            f'<title>{escape(node)}</title><rect x="{x - width / 2}" y="{y - _HEIGHT / 2}" '
            f'width="{width}" height="{_HEIGHT}" rx="{_HEIGHT / 2}"/>'
            f'<text x="{x}" y="{y}">{escape(names[node])}</text></g>'
        )
    right, bottom = (max(centre[axis] for centre in centres.values()) for axis in (0, 1))
    right, bottom = right + width / 2 + _MARGIN, bottom + _MARGIN
    return (
        f'<svg viewBox="0 0 {right} {bottom}" width="{right}" role="img" aria-label="The network">'
        '<marker id="tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="7" markerHeight="7" '
        f'orient="auto"><path d="M0 0L8 4L0 8z"/></marker>{"".join(parts)}</svg>'
    )
