"""Where a diagram's nodes and edges go, in a given room."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from PySide6.QtCore import QPointF, QRectF
from PySide6.QtGui import QFont, QFontMetricsF, QPainterPath

from labnet.model.network import Edge

_TALLEST, _WIDEST, _LONGEST_GAP = 30, 190, 80


class Geometry:
    """Layers run across or down, whichever leaves the names more room."""

    def __init__(
        self, places: Mapping[str, tuple[float, float]], room: QRectF, font: QFont
    ) -> None:
        self._places, self.font = places, QFont(font)
        metrics = QFontMetricsF(font)
        longest = max(map(metrics.horizontalAdvance, places)) + 12
        xs, ys = zip(*places.values(), strict=True)
        layers, rows = max(xs) - min(xs) + 1, max(ys) - min(ys) + 1
        options = []
        for across in (True, False):
            cell_x = room.width() / (layers if across else rows)
            cell_y = room.height() / (rows if across else layers)
            spare = max(cell_x - 40, cell_x * 0.42) if across else max(cell_x - 8, cell_x * 0.75)
            width = min(max(longest, _TALLEST), _WIDEST, spare)
            tallest = 2 * metrics.height() + 10 if longest > 1.3 * width > 90 else _TALLEST
            height = min(tallest, width, cell_y * (0.75 if across else 0.48))
            options.append((round(width * height), across, width, height, cell_x, cell_y))
        _, self._across, width, height, cell_x, cell_y = max(options)
        cell_x, cell_y = min(cell_x, width + _LONGEST_GAP), min(cell_y, height + _LONGEST_GAP)
        self.font.setPointSizeF(font.pointSizeF() * min(1, max(0.7, height / 23)))
        metrics = QFontMetricsF(self.font)
        self.arrow = min(9.0, max(5.0, height * 0.3))
        self.boxes: dict[str, QRectF] = {}
        self._layers: dict[float, list[QRectF]] = defaultdict(list)
        for node, (x, y) in places.items():
            along, beside = x - (min(xs) + max(xs)) / 2, y - (min(ys) + max(ys)) / 2
            needed = metrics.horizontalAdvance(node) + 12
            tall = height if needed > width else min(height, _TALLEST)
            box = QRectF(0, 0, max(tall, min(width, needed)), tall)
            offset = self._point(along, beside)
            box.moveCenter(room.center() + QPointF(offset.x() * cell_x, offset.y() * cell_y))
            self.boxes[node] = box
            self._layers[x].append(box if self._across else _transposed(box))

    def route(self, edge: Edge) -> QPainterPath:
        """A curve that passes the layers on its way between their nodes."""
        start, end = self.boxes[edge.tail], self.boxes[edge.head]
        if edge.is_loop:
            return self._loop(start)
        if not self._across:
            start, end = _transposed(start), _transposed(end)
        first, last = self._places[edge.tail][0], self._places[edge.head][0]
        if last <= first:
            return self._back(start, end)
        stops = [(start.right() + 1, start.center().y())]
        for layer in sorted(x for x in self._layers if first < x < last):
            boxes = self._layers[layer]
            share = (layer - first) / (last - first)
            beside = start.center().y() + share * (end.center().y() - start.center().y())
            for box in boxes:
                clearance = box.height() / 2 + min(self.arrow, box.height() / 6)
                if abs(away := beside - box.center().y()) < clearance:
                    beside = box.center().y() + (clearance if away > 0 else -clearance)
            stops += [
                (min(map(QRectF.left, boxes)), beside),
                (max(map(QRectF.right, boxes)), beside),
            ]
        stops += [(end.left() - 1 - gap, end.center().y()) for gap in (self.arrow, 0)]
        path = QPainterPath(self._point(*stops[0]))
        for (x0, y0), (x1, y1) in pairwise(stops):
            middle = (x0 + x1) / 2
            if y0 == y1:
                path.lineTo(self._point(x1, y1))
            else:
                path.cubicTo(self._point(middle, y0), self._point(middle, y1), self._point(x1, y1))
        return path

    def _back(self, start: QRectF, end: QRectF) -> QPainterPath:
        """An edge that closes a cycle runs against the layers, so it bows round their side."""
        tip, beside = end.center().x(), end.bottom() + 1
        bow = max(start.bottom(), beside) + 4 * self.arrow
        path = QPainterPath(self._point(start.center().x(), start.bottom()))
        corners = (start.center().x(), bow), (tip, bow), (tip, beside + self.arrow)
        path.cubicTo(*(self._point(*corner) for corner in corners))
        path.lineTo(self._point(tip, beside))
        return path

    def _loop(self, box: QRectF) -> QPainterPath:
        """On the side where no other edge comes or goes."""
        box = box if self._across else _transposed(box)
        along, beside, size = box.center().x(), box.top(), self.arrow
        path = QPainterPath(self._point(along - 0.7 * size, beside))
        out, back = (self._point(along + at * size, beside - 3.4 * size) for at in (-2.4, 2.2))
        path.cubicTo(out, back, self._point(along + size, beside - size))
        path.lineTo(self._point(along + 0.6 * size, beside))
        return path

    def _point(self, along: float, beside: float) -> QPointF:
        return QPointF(along, beside) if self._across else QPointF(beside, along)


def _transposed(box: QRectF) -> QRectF:
    return QRectF(box.y(), box.x(), box.height(), box.width())
