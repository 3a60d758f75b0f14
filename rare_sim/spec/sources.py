"""Where a spec comes from: a file, a bundled example, a recorded run or a mapping."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from rare_sim.decoding import decode
from rare_sim.errors import SpecError
from rare_sim.models.section import suggestion
from rare_sim.results import FORMAT_VERSION
from rare_sim.spec.examples import bundled
from rare_sim.spec.reader import Document, parse
from rare_sim.spec.schema import file_name_from
from rare_sim.spec.spelling import respelt

PROPERTY_SUFFIXES = (".props", ".csl", ".pctl", ".prop", ".prctl")
_MODEL_OF_SUFFIX = {".jani": "jani"} | dict.fromkeys((".prism", ".sm", ".pm", ".nm"), "prism")
_LARGEST_SPEC = 2**22
_LARGEST_RECORD = 2**30


class Source(NamedTuple):
    document: Document
    default_name: str
    recorded_versions: Mapping[str, str] | None = None
    warnings: tuple[str, ...] = ()
    folder: Path = Path()


def read(source: str | PathLike[str] | Mapping[str, Any]) -> Source:
    if isinstance(source, Mapping):
        return Source(respelt(Document("spec", plain(source))), "experiment")
    path = Path(source)
    if (model := _MODEL_OF_SUFFIX.get(path.suffix.lower())) and path.is_file():
        return Source(Document(str(path), _spec_of_model(model, path)), file_name_from(path.stem))
    try:
        found = path if path.is_file() else bundled().get(str(source), path)
        with found.open("rb") as file:
            raw = file.read(_LARGEST_SPEC + 1)
            if raw.lstrip(b"{ \r\n").startswith(b'"format_version"'):
                raw += file.read(_LARGEST_RECORD)
    except FileNotFoundError:
        example = suggestion(path.stem, bundled())
        remedy = f"give a spec, a PRISM or JANI model, or an example ({example})"
        raise SpecError(f"{path}: there is no such file; {remedy}") from None
    except OSError as error:
        raise SpecError(f"{path}: cannot be read ({error.strerror}); give a YAML file") from None
    text, doubt, line, _ = decode(raw)
    warnings = (f"{path}, line {line}: {doubt}",) if doubt else ()
    if record := _recorded_run(text, path):
        # Through the same reader as any spec, for its limits. The lines would be of no use.
        data = parse(json.dumps(record["spec"], ensure_ascii=False), str(path)).data
        document = Document(f"{path}, spec", data)
        return Source(document, file_name_from(path.stem), record["versions"], (), found.parent)
    if len(raw) > _LARGEST_SPEC:
        remedy = "give long lists as ranges, and generators in the sparse form"
        raise SpecError(f"{path}: a spec may have {_LARGEST_SPEC // 2**20} MB; {remedy}")
    try:
        document = respelt(parse(text, str(path)))
    except SpecError as error:
        raise SpecError(". Perhaps because ".join([str(error), *warnings])) from None
    if not isinstance(document.data, dict):
        remedy = "write keys such as model, parameters and levels; see rare-sim examples"
        raise SpecError(f"{document.place(())}: this is not a spec; {remedy}")
    return Source(document, file_name_from(path.stem), None, warnings, found.parent)


def _spec_of_model(model: str, path: Path) -> dict[str, Any]:
    """A file of properties with the same stem goes with it, unless another is named."""
    beside = (path.with_suffix(suffix) for suffix in PROPERTY_SUFFIXES if model == "prism")
    properties = next(({"properties": str(one)} for one in beside if one.is_file()), {})
    return {"model": model, "parameters": {"file": str(path), **properties}}


def plain(value: Any) -> Any:
    """A caller's data, with arrays, tuples and numpy's scalars as YAML would have given them."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _recorded_run(text: str, path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(text) if '"format_version"' in text else None
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or "format_version" not in record:
        return None
    if record["format_version"] != FORMAT_VERSION:
        raise SpecError(f"{path}: format_version: this record is from a later rare-sim; upgrade")
    for key in ("spec", "versions"):
        if not isinstance(record.get(key), dict):
            raise SpecError(f"{path}: {key}: this record is damaged; run its spec instead")
    return record
