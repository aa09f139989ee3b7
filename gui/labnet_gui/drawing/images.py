"""A figure as a picture, for the clipboard or a file."""

from pathlib import Path

from PySide6.QtCore import QBuffer, QPoint, QRect
from PySide6.QtGui import QColor, QImage, QPaintDevice, QPainter, QRegion
from PySide6.QtSvg import QSvgGenerator
from PySide6.QtWidgets import QWidget

from labnet.campaign.text import replacing
from labnet.errors import InputError
from labnet_gui import theme

FILTERS = "PNG image (*.png);;SVG drawing (*.svg)"
_SHARPNESS = 2  # pixels to each of the screen's, so that it bears printing


def image_of(figure: QWidget) -> QImage:
    image = QImage(figure.size() * _SHARPNESS, QImage.Format.Format_RGB32)
    image.setDevicePixelRatio(_SHARPNESS)
    _render(figure, image)
    return image


def save_image(figure: QWidget, path: Path) -> None:
    """In the format that the name's extension says."""
    buffer = QBuffer()
    if path.suffix.lower() == ".svg":
        drawing = QSvgGenerator()
        drawing.setOutputDevice(buffer)
        drawing.setSize(figure.size())
        drawing.setViewBox(figure.rect())
        drawing.setResolution(figure.logicalDpiX())
        _render(figure, drawing)
    elif path.suffix.lower() == ".png":
        image_of(figure).save(buffer, "PNG")  # type: ignore[call-overload]
    else:
        raise InputError(f"Cannot save {path.name}. End its name with .png or .svg.")
    with replacing(path) as file:
        file.write(bytes(buffer.data().data()))


def _render(figure: QWidget, device: QPaintDevice) -> None:
    with QPainter(device) as painter:
        painter.fillRect(QRect(figure.rect()), QColor(theme.current().surface))
        figure.render(painter, QPoint(), QRegion(), QWidget.RenderFlag.DrawChildren)
