"""The bundled specs."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def bundled() -> dict[str, Path]:
    """By name. A wheel carries the repository's `configs` inside the package."""
    folder = _PACKAGE / "configs"
    if not folder.is_dir():
        folder = _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
