"""The one question that stands between a click and a real output, and its warning sign."""

from collections.abc import Callable, Iterable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QWidget

from labnet.campaign import Campaign
from labnet.rig.wiring import is_simulated
from labnet_gui.parts import dialogs
from labnet_gui.parts.widgets import Label


class LiveStrip(Label):
    """It shows for as long as real outputs can move."""

    def __init__(self) -> None:
        super().__init__(kind="live", wrap=True)
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.hide()

    def show_live(self, campaigns: Iterable[str]) -> None:
        names = ", ".join(dict.fromkeys(filter(None, campaigns)))
        self.setText(f"Real outputs can move: {names}.  Esc puts them at zero.")
        self.setVisible(bool(names))


def confirm(
    parent: QWidget,
    verb: str,
    real: Iterable[tuple[str, Campaign]],
    then: Callable[[], object],
    otherwise: Callable[[], object] | None = None,
    *,
    warnings: str = "",
) -> None:
    """Go on at once if no campaign is `real`. Otherwise name each, with what it drives, and ask."""
    stories = [_story(name, campaign) for name, campaign in real if not is_simulated(campaign)]
    if not stories:
        then()
        return
    answers = {f"{verb} on real devices": then, "Cancel": otherwise}
    text = "\n\n".join([*stories, warnings]).strip()
    dialogs.ask(parent, "Real outputs", text, answers, risky=True)


def _story(name: str, campaign: Campaign) -> str:
    lines = [f'"{name}" will drive real outputs.', *filter(None, [campaign.name[:80]]), ""]
    for device, table in campaign.devices.items():
        if table.actuates:
            nodes = ", ".join(table.actuates)
            where = f" at {table.address}" * bool(table.address)
            lines.append(f"{device}{where}, on node{'s' * (len(table.actuates) > 1)} {nodes[:120]}")
    return "\n".join(lines)
