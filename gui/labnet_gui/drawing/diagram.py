"""The network drawn in layers. States differ in shape as well as in colour."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from PySide6.QtCore import QLineF, QPointF, QRectF, QSize, Qt, Signal
from PySide6.QtGui import (
    QColor,
    QContextMenuEvent,
    QFontMetricsF,
    QKeyEvent,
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

from labnet.model.network import Network
from labnet.structure.layout import layered_positions
from labnet_gui import theme
from labnet_gui.drawing.diagram_geometry import Geometry
from labnet_gui.parts.widgets import pop_up, tooltip

_KEY_HEIGHT = 20

Entries = Mapping[str, Callable[[], object]]


class Diagram(QWidget):
    """The wheel zooms, dragging the background pans, and a double click shows it all again."""

    edge_clicked = Signal(str)
    node_clicked = Signal(str)
    removed = Signal(str)  # a node or an edge, by the Delete key, if it is editable
    nodes_joined = Signal(str, str)  # by a drag from one to the other, if it is editable

    def __init__(self, *, editable: bool = False) -> None:
        super().__init__()
        self.setMouseTracking(True)
        self.setMinimumSize(200, 130)
        self.setAccessibleName("Network diagram")
        self._editable = editable
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.selected = ""  # a node or an edge, if it is editable
        self.menu_for: Callable[[str], Entries] = lambda name: {}  # "" is the background
        self._network = Network((), ())
        self._places: dict[str, tuple[float, float]] = {}
        self._zoom, self._pan = 1.0, QPointF()
        self._drag: QLineF | None = None
        self._dragged_node: str | None = None
        self._font, self._arrow = self.font(), 9.0
        self.boxes: dict[str, QRectF] = {}
        self.paths: dict[str, QPainterPath] = {}
        self.excited: frozenset[str] = frozenset()
        self.active: frozenset[str] = frozenset()

    def set_network(self, network: Network, loose: Sequence[str] = ()) -> None:
        """Loose nodes are those that no edge reaches yet."""
        self._network, self.selected = network, ""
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
            loops = 14 * any(edge.is_loop for edge in self._network.edges)
            visible = QRectF(self.rect()).adjusted(loops, loops, 0, -_KEY_HEIGHT)
            room = QRectF(QPointF(), visible.size() * self._zoom)
            room.moveCenter(visible.center() + self._pan)
            geometry = Geometry(self._places, room, self.font())
            self.boxes, self._font, self._arrow = geometry.boxes, geometry.font, geometry.arrow
            self.paths = {edge.name: geometry.route(edge) for edge in self._network.edges}
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        look = theme.current()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if not self.boxes:
                painter.setPen(QColor(look.muted))
                painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, "No nodes yet")
                return
            if self.hasFocus():
                halo = QPainterPath(self.paths.get(self.selected, QPainterPath()))
                if box := self.boxes.get(self.selected):
                    halo.addRoundedRect(box, _radius(box), _radius(box))
                painter.strokePath(halo, QPen(QColor(look.tint(look.accent, 0.35)), 13))
            for edge in sorted(self._network.edges, key=lambda edge: edge.name in self.active):
                path, active = self.paths[edge.name], edge.name in self.active
                _draw_edge(painter, path, self._arrow, active=active, is_flow=edge.is_flow)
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
        has_flows = any(edge.is_flow for edge in self._network.edges)
        for word in ("measured", "excited", "identifying", "flow")[: 3 + has_flows]:
            if word in ("identifying", "flow"):
                path = QPainterPath(QPointF(x - 2, y))
                path.lineTo(x + 14, y)
                _draw_edge(painter, path, 8, active=word != "flow", is_flow=word == "flow")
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
        name = node or self._edge_at(point) or ""
        self.selected = name if self._editable else ""
        if event.button() != Qt.MouseButton.LeftButton:  # a menu takes the release
            self._drag = self._dragged_node = None
        if name:
            (self.node_clicked if node else self.edge_clicked).emit(name)
        self.update()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if self.selected and event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self.removed.emit(self.selected)
        else:
            super().keyPressEvent(event)

    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        point = QPointF(event.pos())
        entries = self.menu_for(self._node_at(point) or self._edge_at(point) or "")
        pop_up(self, event.globalPos(), {**entries, "Show all": self._show_all})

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
        self._show_all()

    def _show_all(self) -> None:
        self._zoom, self._pan = 1.0, QPointF()
        self._arrange()

    def wheelEvent(self, event: QWheelEvent) -> None:
        zoom = min(12.0, max(1.0, self._zoom * 1.0015 ** event.angleDelta().y()))
        anchor = event.position() - QRectF(self.rect()).center()
        self._pan = anchor + (self._pan - anchor) * (zoom / self._zoom) if zoom > 1 else QPointF()
        self._zoom = zoom
        self._arrange()


def _draw_edge(
    painter: QPainter, path: QPainterPath, arrow: float, *, active: bool, is_flow: bool
) -> None:
    """The path's last stretch is straight, and as long as the arrowhead."""
    look = theme.current()
    colour = QColor(look.accent if active else look.tint(look.muted, 0.7))
    tip, angle = path.currentPosition(), math.radians(-path.angleAtPercent(0.999))
    back = QPointF(math.cos(angle), math.sin(angle)) * arrow
    side = QPointF(back.y(), -back.x()) * (0.6 if active else 0.42)
    shaft = QPainterPath(path)  # ends under the arrowhead, which a thick line would blunt
    shaft.setElementPositionAt(path.elementCount() - 1, (tip - back / 2).x(), (tip - back / 2).y())
    dashes = Qt.PenStyle.DashLine if is_flow else Qt.PenStyle.SolidLine
    painter.strokePath(shaft, QPen(colour, 2.6 if active else 1, dashes, Qt.PenCapStyle.FlatCap))
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(colour)
    painter.drawPolygon(QPolygonF([tip, tip - back + side, tip - back - side]))


def _radius(box: QRectF) -> float:
    return min(box.height() / 2, 15)


def _draw_node(painter: QPainter, box: QRectF, name: str, excited: bool, measured: bool) -> None:
    """A measured node is filled, as in the report. An excited one has a second, heavy ring."""
    look = theme.current()
    if excited:
        gap = min(4.0, box.height() / 5)
        painter.setPen(QPen(QColor(look.excited), 0.75 * gap))
        painter.setBrush(Qt.BrushStyle.NoBrush)
        radius = _radius(box) + gap
        painter.drawRoundedRect(box.adjusted(-gap, -gap, gap, gap), radius, radius)
    painter.setPen(QPen(QColor(look.accent if measured else look.muted), 1.2))
    painter.setBrush(QColor(look.accent if measured else look.surface))
    painter.drawRoundedRect(box, _radius(box), _radius(box))
    painter.setPen(QColor(look.surface if measured else look.text))
    metrics, lines = QFontMetricsF(painter.font()), [name]
    if len(name) > 3 and metrics.horizontalAdvance(name) > box.width() - 8:
        if box.height() > 2 * metrics.height():
            breaks = [at + 1 for at, letter in enumerate(name[:-1]) if letter in " _-"]
            cut = min(breaks, key=lambda at: abs(at - len(name) / 2), default=len(name) // 2)
            lines = [name[:cut].rstrip(), name[cut:]]
        middle = Qt.TextElideMode.ElideMiddle
        lines = [metrics.elidedText(line, middle, box.width() - 8) for line in lines]
    painter.drawText(box.adjusted(-9, -9, 9, 9), Qt.AlignmentFlag.AlignCenter, "\n".join(lines))
