"""Each class of device error reaches the window as its cause, and leaves the window usable."""

import pytest

from tests.device_errors import MISHAPS, suffering


@pytest.mark.parametrize("name", MISHAPS)
def test_the_window_says_what_failed(user, name, examples, monkeypatch):
    with suffering(name, examples, monkeypatch) as (campaign, mishap):
        user.open(campaign.to_toml())
        user.choose(user.setup.mode, "Emulated")
        user.click("Start")
        user.wait_for_state("Failed")
        user.wait(lambda: not user.window.runs.acquisition)
    assert mishap.words in user.page.banner.text()
    assert "did not expect" not in user.page.banner.text()
    if mishap.shots:
        user.wait(lambda: user.window.commands.pause.isEnabled() and user.page.status.bar.value())
        assert user.button("Resume").isEnabled()
