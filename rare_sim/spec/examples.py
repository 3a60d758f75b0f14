"""The bundled specs."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def folder() -> Path:
    """A wheel carries the repository's `configs` inside the package."""
    return _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder().glob("*.yaml"))}
