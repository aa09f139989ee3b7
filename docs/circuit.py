"""Make docs/schematic.svg and docs/curves.png, of examples/diode-chain.toml.

python docs/circuit.py        (it needs ngspice)
"""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import labnet
from labnet.campaign.examples import packaged_examples
from labnet_drivers.spice.netlist import Netlist
from labnet_drivers.spice.ngspice import analyse

DOCS, BLUE, ORANGE, INK = Path(__file__).parent, "#0072b2", "#d55e00", "#1c2530"
EDGES = {"1 -> 2": "saturation", "2 -> 3": "dead zone", "3 -> 4": "rectifier"}
# Each symbol's strokes, along a wire from -0.5 to 0.5.
SYMBOLS = {
    "R": [
        [-0.5, -0.3],
        [-0.3 - 0.1j, 0.3 - 0.1j, 0.3 + 0.1j, -0.3 + 0.1j, -0.3 - 0.1j],
        [0.3, 0.5],
    ],
    "C": [[-0.5, -0.05], [-0.05 - 0.2j, -0.05 + 0.2j], [0.05 - 0.2j, 0.05 + 0.2j], [0.05, 0.5]],
    "D": [[-0.5, 0.5], [0.12, -0.12 + 0.15j, -0.12 - 0.15j, 0.12], [0.12 - 0.15j, 0.12 + 0.15j]],
    "S": [[-0.5, -0.2, 0.2 + 0.18j], [0.2, 0.5]],
}


class Sheet:
    """Points are complex numbers, from an origin that moves from one drawing to the next."""

    def __init__(self, axes):
        self.axes, self.origin = axes, 0j

    def wire(self, *points):
        at = self.origin + np.array(points, complex)
        self.axes.plot(at.real, at.imag, color=INK, linewidth=1.1)

    def text(self, point, words, side="center", **style):
        at = self.origin + point
        self.axes.text(at.real, at.imag, words, ha=side, va="center", fontsize=9, **style)

    def dots(self, *points):
        at = self.origin + np.array(points, complex)
        self.axes.plot(at.real, at.imag, "o", color=INK, markersize=3)

    def part(self, label, start, end):
        middle, way = (start + end) / 2, (end - start) / abs(end - start)
        for stroke in SYMBOLS[label[0]]:
            self.wire(*(middle + way * np.array(stroke)))
        self.wire(start, middle - way / 2)
        self.wire(middle + way / 2, end)
        self.text(middle + (0.33j if way.real else 0.4), label)

    def ground(self, at):
        for row, half in enumerate((0.16, 0.1, 0.04)):
            self.wire(at - half - 0.06j * row, at + half - 0.06j * row)

    def ends(self, tail, head, title):
        self.text(-0.1, f"x{tail}", "right", color=BLUE)
        self.text(3.7, f"s{head}", "left", color=BLUE)
        self.text(1.8 + 0.95j, f"{tail} → {head}: {title}", weight="bold")


def schematic():
    figure = Figure((9.2, 5.3))
    sheet = Sheet(figure.add_axes((0, 0, 1, 1), aspect=1, xlim=(-0.7, 13.9), ylim=(-5.7, 2.7)))
    sheet.axes.axis("off")
    sheet.origin = 3.6
    sheet.text(3 + 2.35j, "Node N, for N = 1 to 4 (U1 = TL074, U2 = DG412)", weight="bold")
    sheet.text(-0.1, "the board's output N\n(nodes 1 to 3)", "right")
    sheet.part("R1 to R3  100k", 0, 2)
    sheet.wire(2, 3)
    sheet.wire(3 + 0.25j, 3 - 0.85j, 4 - 0.3j, 3 + 0.25j)
    sheet.text(3.15, "−")
    sheet.text(3.15 - 0.58j, "+")
    sheet.text(3.5 - 0.3j, "U1")
    sheet.wire(3 - 0.6j, 2.7 - 0.6j, 2.7 - 0.95j)
    sheet.ground(2.7 - 0.95j)
    sheet.wire(2.2 - 0.5j, 2.2 + 1.5j)
    sheet.part("C  1 µF", 2.2 + 0.7j, 4.6 + 0.7j)
    sheet.part("Switch U2, closed by reset", 2.2 + 1.5j, 4.6 + 1.5j)
    sheet.wire(4.6 + 1.5j, 4.6 - 0.3j)
    sheet.wire(4 - 0.3j, 5.2 - 0.3j)
    sheet.dots(2.2, 2.2 + 0.7j, 4.6 + 0.7j, 4.6 - 0.3j)
    sheet.text(2.2 - 0.7j, "sN", color=BLUE)
    sheet.text(5.3 - 0.3j, "xN", "left", color=BLUE)
    sheet.text(5.3 - 0.65j, "x4 goes to the board's input 1", "left")

    sheet.origin = -3.5j
    sheet.ends(1, 2, "saturation")
    sheet.part("R4  100k", 0, 1.3)
    sheet.wire(1.3, 2.3)
    sheet.part("R5  330k", 2.3, 3.6)
    sheet.part("D1", 1.35, 1.35 - 1.2j)
    sheet.part("D2", 2.25 - 1.2j, 2.25)
    sheet.dots(1.35, 2.25)
    sheet.ground(1.35 - 1.2j)
    sheet.ground(2.25 - 1.2j)

    sheet.origin += 4.8
    sheet.ends(2, 3, "dead zone")
    sheet.part("D3", 0, 2)
    sheet.part("D4", 1.7 - 0.9j, 0.3 - 0.9j)
    sheet.wire(0.3, 0.3 - 0.9j)
    sheet.wire(1.7, 1.7 - 0.9j)
    sheet.dots(0.3, 1.7)
    sheet.part("R6  680k", 2, 3.6)

    sheet.origin += 4.8
    sheet.ends(3, 4, "rectifier")
    sheet.part("R7  2.2M", 0, 3.6)
    sheet.part("D5", 0.3 - 0.9j, 1.6 - 0.9j)
    sheet.part("R8  680k", 1.6 - 0.9j, 3.3 - 0.9j)
    sheet.wire(0.3, 0.3 - 0.9j)
    sheet.wire(3.3, 3.3 - 0.9j)
    sheet.dots(0.3, 3.3)
    figure.savefig(DOCS / "schematic.svg", metadata={"Date": None})


def swept(netlist, edge, x):
    """The edge's own parts alone, with its tail swept and its head's summing point grounded."""
    tail, head = edge.split(" -> ")
    parts = [card for card in netlist.cards if card.startswith(".model")]
    parts += [" ".join(words) for _, words in netlist.outer() if words[0][0] in "rd"]
    held = [f"vx{n} x{n} 0 0" for n in "123"] + [f"vs{n} s{n} 0 0" for n in "1234"]
    found = analyse([*parts, *held, f".dc vx{tail} -5 5 0.005"])
    return np.interp(x, found[f"v(x{tail})"], -found[f"i(vs{head})"] / 1e-6)


def curves():
    campaign = labnet.Campaign.load(packaged_examples()["diode-chain"])
    netlist = Netlist.read(campaign.devices["rig"].options["netlist"])
    with tempfile.TemporaryDirectory() as folder:
        result = labnet.identify(labnet.acquire(campaign, Path(folder, "chain.labnet")))
    figure = Figure((9.2, 3.7), layout="constrained")
    panels = figure.subplot_mosaic([["graph"] * 3, list(EDGES)], height_ratios=[1, 3.4])
    graph = panels["graph"]
    graph.set(xlim=(-0.12, 3.12), ylim=(-1.3, 1))
    graph.axis("off")
    for at, node in enumerate("1234"):
        fill, ink = (BLUE, "white") if node == "4" else ("white", INK)
        ring = {"boxstyle": "circle,pad=0.45", "facecolor": fill, "edgecolor": BLUE}
        graph.text(at, 0, node, ha="center", va="center", color=ink, bbox=ring, fontsize=12)
        graph.text(at, -1.15, "measured" if node == "4" else "hidden", ha="center", color="grey")
    x = np.linspace(-2, 2, 401)
    for at, (name, title) in enumerate(EDGES.items()):
        graph.annotate("", (at + 0.92, 0), (at + 0.08, 0), arrowprops={"arrowstyle": "-|>"})
        graph.text(at + 0.5, 0.25, "?", ha="center", fontsize=14)
        axes, found, true = panels[name], result.edges[name](x), swept(netlist, name, x)
        off = np.linalg.norm(found - true) / np.linalg.norm(true)
        axes.plot(x, found, color=BLUE, linewidth=3, label="found by labnet")
        axes.plot(x, true, color=ORANGE, dashes=(3, 4), label="a DC sweep of the parts")
        axes.set_title(f"{name.replace('->', '→')}: {title}, off by {off:.2%}", fontsize=10)
        axes.set(xlabel=f"x{name[0]} (V)", ylabel="f (V/s)" * (not at))
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(DOCS / "curves.png", dpi=110)


if __name__ == "__main__":
    schematic()
    curves()
