"""The campaigns that come with labnet."""

from pathlib import Path


def packaged_examples() -> dict[str, Path]:
    """Each example campaign's file by its name, such as "path3"."""
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "examples"
    folder = in_wheel if in_wheel.is_dir() else package.parent / "examples"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))
