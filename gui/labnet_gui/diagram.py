"""The network drawn in layers. States differ in shape as well as in colour."""

import math
from collections.abc import Collection, Sequence

from PySide6.QtCore import QLineF, QPointF, QRectF, QSize, Qt, Signal
from PySide6.QtGui import (
    QColor,
    QFontMetricsF,
    QMouseEvent,
    QPainter,
    QPainterPath,
    QPainterPathStroker,
    QPaintEvent,
    QPen,
    QPolygonF,
    QResizeEvent,
    QWheelEvent,
)
from PySide6.QtWidgets import QWidget

from labnet.model.layout import layered_positions
from labnet.model.network import Network
from labnet_gui import theme
from labnet_gui.widgets import tooltip

_KEY_HEIGHT = 20
_NODE_HEIGHT = 30
_ARROW = 9


class Diagram(QWidget):
    """The wheel zooms, dragging the background pans, and a double click shows it all again."""

    edge_clicked = Signal(str)
    nodes_joined = Signal(str, str)  # by a drag from one to the other, if it is editable

    def __init__(self, *, editable: bool = False) -> None:
        super().__init__()
        self.setMouseTracking(True)
        self.setMinimumSize(200, 130)
        self.setAccessibleName("Network diagram")
        self._editable = editable
        self._network = Network((), ())
        self._places: dict[str, tuple[float, float]] = {}
        self._zoom, self._pan = 1.0, QPointF()
        self._drag: QLineF | None = None
        self._dragged_node: str | None = None
        self._font = self.font()
        self.boxes: dict[str, QRectF] = {}
        self.paths: dict[str, QPainterPath] = {}
        self.excited: frozenset[str] = frozenset()
        self.active: frozenset[str] = frozenset()

    def set_network(self, network: Network, loose: Sequence[str] = ()) -> None:
        """Loose nodes are those that no edge reaches yet."""
        self._network = network
        self._places = dict(layered_positions(network)) if network.edges else {}
        bottom = max((y for _, y in self._places.values()), default=0)
        self._places |= {node: (i % 4, bottom + 1 + i // 4) for i, node in enumerate(loose)}
        self._arrange()

    def highlight(self, excited: Collection[str] = (), active: Collection[str] = ()) -> None:
        """Mark the nodes that are excited and the edges that are being identified."""
        if (self.excited, self.active) != (marks := (frozenset(excited), frozenset(active))):
            self.excited, self.active = marks
            self.update()

    def sizeHint(self) -> QSize:
        return QSize(320, 260)

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._arrange()

    def _arrange(self) -> None:
        self.boxes, self.paths = {}, {}
        if self._places:
            self._place_nodes()
            for edge in self._network.edges:
                self.paths[edge.name] = self._route(edge.tail, edge.head)
        self.update()

    def _place_nodes(self) -> None:
        """Lay the layers across or down, whichever leaves the names more room."""
        self._font = self.font()
        longest = max(map(QFontMetricsF(self._font).horizontalAdvance, self._places)) + 18
        wanted = min(max(longest, _NODE_HEIGHT), 190)
        loops = 22 * any(edge.is_loop for edge in self._network.edges)
        room = QRectF(0, loops, self.width(), self.height() - _KEY_HEIGHT - loops)
        xs, ys = zip(*self._places.values(), strict=True)
        layers, rows = max(xs) - min(xs) + 1, max(ys) - min(ys) + 1
        options = []
        for across in (True, False):
            cell_x = room.width() * self._zoom / (layers if across else rows)
            cell_y = room.height() * self._zoom / (rows if across else layers)
            width = min(wanted, max(cell_x - 28, cell_x * 0.55) if across else cell_x * 0.92)
            height = min(_NODE_HEIGHT, width, cell_y * (0.85 if across else 0.55))
            options.append((round(width * height), across, width, height, cell_x, cell_y))
        _, across, width, height, cell_x, cell_y = max(options)
        cell_x, cell_y = min(cell_x, (width + 90) * self._zoom), min(cell_y, 95 * self._zoom)
        self._font.setPointSizeF(self._font.pointSizeF() * min(1, max(0.7, height / 22)))
        metrics = QFontMetricsF(self._font)
        for node, (x, y) in self._places.items():
            along, beside = x - (min(xs) + max(xs)) / 2, y - (min(ys) + max(ys)) / 2
            right, down = (along, beside) if across else (beside, along)
            box = QRectF(
                0, 0, max(height, min(width, metrics.horizontalAdvance(node) + 18)), height
            )
            box.moveCenter(room.center() + self._pan + QPointF(right * cell_x, down * cell_y))
            self.boxes[node] = box

    def _route(self, tail: str, head: str) -> QPainterPath:
        """A curve between two nodes' rims, bent as little as it takes to miss the others."""
        start, end = self.boxes[tail], self.boxes[head]
        if tail == head:
            top = QPointF(start.center().x(), start.top() + 1)
            path = QPainterPath(top + QPointF(-6, 0))
            path.cubicTo(top + QPointF(-24, -32), top + QPointF(24, -32), top + QPointF(6, 0))
            return path
        line = QLineF(start.center(), end.center())
        normal = QPointF(line.dy(), -line.dx()) / max(line.length(), 1)
        reach = QRectF(line.p1(), line.p2()).normalized().adjusted(-60, -60, 60, 60)
        others = [
            box.adjusted(-3, -3, 3, 3)
            for node, box in self.boxes.items()
            if node not in (tail, head) and reach.intersects(box)
        ]
        step = 1.6 * start.height()
        for bend in (0, 1, -1, 2, -2, 3, -3, 0):
            path = QPainterPath(line.p1())
            path.quadTo(line.center() + normal * bend * step, line.p2())
            outline = QPainterPathStroker().createStroke(path)
            if not any(outline.intersects(box) for box in others):
                break
        trimmed = QPainterPath(_leaving(path, start))
        trimmed.quadTo(line.center() + normal * bend * step, _leaving(path.toReversed(), end))
        return trimmed

    def paintEvent(self, event: QPaintEvent) -> None:
        look = theme.current()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if not self.boxes:
                painter.setPen(QColor(look.muted))
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, "No nodes yet")
                return
            for name in sorted(self.paths, key=self.active.__contains__):
                _draw_edge(painter, self.paths[name], active=name in self.active)
            if self._drag and self._dragged_node is not None:
                painter.setPen(QPen(QColor(look.accent), 2, Qt.PenStyle.DashLine))
                painter.drawLine(self._drag)
            painter.setFont(self._font)
            for node, box in self.boxes.items():
                _draw_node(painter, box, node, node in self.excited, node in self._network.measured)
            self._draw_key(painter)

    def _draw_key(self, painter: QPainter) -> None:
        look, x, y = theme.current(), 2.0, self.height() - _KEY_HEIGHT / 2
        painter.fillRect(QRectF(0, y - 10, self.width(), _KEY_HEIGHT), QColor(look.surface))
        painter.setFont(self.font())
        for word in ("measured", "excited", "identifying"):
            if word == "identifying":
                path = QPainterPath(QPointF(x - 2, y))
                path.lineTo(x + 14, y)
                _draw_edge(painter, path, active=True)
            else:
                _draw_node(painter, QRectF(x, y - 6, 12, 12), "", word == "excited", word[0] == "m")
            painter.setPen(QColor(look.muted))
            painter.drawText(QRectF(x + 17, y - 10, 200, 20), Qt.AlignmentFlag.AlignVCenter, word)
            x += 28 + self.fontMetrics().horizontalAdvance(word)

    def _node_at(self, point: QPointF) -> str | None:
        return next((node for node, box in self.boxes.items() if box.contains(point)), None)

    def _edge_at(self, point: QPointF) -> str | None:
        stroker = QPainterPathStroker()
        stroker.setWidth(10)
        hits = (name for name, p in self.paths.items() if stroker.createStroke(p).contains(point))
        return next(hits, None)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        point = event.position()
        self._drag, node = QLineF(point, point), self._node_at(point)
        self._dragged_node = node if self._editable else None
        if node is None and (edge := self._edge_at(point)):
            self.edge_clicked.emit(edge)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        point = event.position()
        if self._drag is None:
            self.setToolTip(tooltip(self._node_at(point) or self._edge_at(point) or ""))
            return
        if self._dragged_node is None and self._zoom > 1:
            self._pan += point - self._drag.p2()
            self._arrange()
        self._drag.setP2(point)
        self.update()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        tail, head = self._dragged_node, self._node_at(event.position())
        self._drag = self._dragged_node = None
        self.update()
        if tail is not None and head not in (None, tail):
            self.nodes_joined.emit(tail, head)

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self._zoom, self._pan = 1.0, QPointF()
        self._arrange()

    def wheelEvent(self, event: QWheelEvent) -> None:
        zoom = min(12.0, max(1.0, self._zoom * 1.0015 ** event.angleDelta().y()))
        anchor = event.position() - QRectF(self.rect()).center()
        self._pan = anchor + (self._pan - anchor) * (zoom / self._zoom) if zoom > 1 else QPointF()
        self._zoom = zoom
        self._arrange()


def _leaving(path: QPainterPath, box: QRectF) -> QPointF:
    """Where a path that starts at the centre of a node crosses its rim."""
    rim = QPainterPath()
    rim.addRoundedRect(box.adjusted(-2, -2, 2, 2), box.height() / 2, box.height() / 2)
    inside, outside = 0.0, 0.5
    for _ in range(8):
        middle = (inside + outside) / 2
        within = rim.contains(path.pointAtPercent(middle))
        inside, outside = (middle, outside) if within else (inside, middle)
    return path.pointAtPercent(outside)


def _draw_edge(painter: QPainter, path: QPainterPath, *, active: bool) -> None:
    look = theme.current()
    colour = QColor(look.accent if active else look.tint(look.muted, 0.75))
    size = min(_ARROW + 2 * active, path.length() * 0.6)
    tip, angle = path.currentPosition(), math.radians(-path.angleAtPercent(0.95))
    barbs = [tip - QPointF(math.cos(angle + a), math.sin(angle + a)) * size for a in (-0.42, 0.42)]
    shaft = QPainterPath(path)  # ends under the arrowhead, which a thick line would blunt
    base = (barbs[0] + barbs[1]) / 2
    shaft.setElementPositionAt(path.elementCount() - 1, base.x(), base.y())
    painter.strokePath(shaft, QPen(colour, 3 if active else 1.2))
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(colour)
    painter.drawPolygon(QPolygonF([tip, *barbs]))


def _draw_node(painter: QPainter, box: QRectF, name: str, excited: bool, measured: bool) -> None:
    """A measured node is square with a heavy rim, and an excited one is filled."""
    look = theme.current()
    radius = 2 if measured else box.height() / 2
    painter.setPen(QPen(QColor(look.good if measured else look.muted), 2.5 if measured else 1.2))
    painter.setBrush(QColor(look.excited if excited else look.surface))
    painter.drawRoundedRect(box, radius, radius)
    painter.setPen(QColor("black" if excited else look.text))
    if len(name) > 3:
        metrics = QFontMetricsF(painter.font())
        name = metrics.elidedText(name, Qt.TextElideMode.ElideMiddle, box.width() - 6)
    painter.drawText(box.adjusted(-9, -9, 9, 9), Qt.AlignmentFlag.AlignCenter, name)
