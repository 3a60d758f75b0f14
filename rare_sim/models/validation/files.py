"""The files that a spec names: where they are, their hashes, and what was read from them."""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from rare_sim.inputs.recording import TableError
from rare_sim.models.validation.section import Invalid

Content = TypeVar("Content")


class Files:
    """Finds and reads the files of one spec. Validation gets it as its context.

    A name is looked for in each of `folders`, and where an earlier run has `recorded` it.
    """

    def __init__(
        self, folders: Sequence[Path] = (Path(),), recorded: Mapping[str, Any] | None = None
    ) -> None:
        self._folders = folders
        self._recorded = recorded or {}
        self._contents: dict[Hashable, Any] = {}
        self.records: dict[str, dict[str, str]] = {}
        self.notices: dict[str, None] = {}
        self.warnings: dict[str, None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker needs none of this: the parameters carry what was read."""
        return Files, ()

    def path(self, name: str) -> Path:
        places = [folder / Path(name.replace("\\", "/")).expanduser() for folder in self._folders]
        if known := self._recorded.get(name):
            places.insert(1, Path(known.path))
        for place in places:
            if place.is_file():
                return place
        raise Invalid(f"there is no file {places[0]}; give a path from the spec's folder")

    def read(self, name: str, reader: Callable[..., Content], *options: Hashable) -> Content:
        """`reader(path, *options)`, which is called once however many variants ask."""
        key = (name, reader, options)
        if key not in self._contents:
            try:
                path = self.path(name)
                self._contents[key] = reader(path, *options)
                if name not in self.records:
                    self._record(name, path)
            except MemoryError:
                raise Invalid(f"{name} does not fit in memory; give a shorter stretch") from None
            except (OSError, RuntimeError, ValueError) as error:
                if isinstance(error, Invalid | TableError):
                    raise
                reason = getattr(error, "strerror", None) or error
                raise Invalid(f"{name} cannot be read ({reason}); check the file") from None
        content: Content = self._contents[key]
        return content

    def _record(self, name: str, path: Path) -> None:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        self.records[name] = {"path": str(path.resolve()), "sha256": digest}
        if (known := self._recorded.get(name)) and known.sha256 != digest:
            self.warnings[f"{name} has changed since this spec was recorded"] = None
