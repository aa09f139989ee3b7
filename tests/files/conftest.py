import pytest

from labnet.campaign import Campaign


@pytest.fixture(scope="session")
def path3(examples):
    return Campaign.load(examples / "path3.toml")


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and give the path."""

    def save(content, name="file.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
