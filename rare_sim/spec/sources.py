"""Where a spec comes from: a file, a bundled example, a recorded run or a mapping."""

import difflib
import json
import os
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from rare_sim.decoding import decode
from rare_sim.errors import SpecError
from rare_sim.models.validation.section import suggestion
from rare_sim.results.rows import FORMAT_VERSION
from rare_sim.spec.examples import bundled
from rare_sim.spec.reader import Document, parse
from rare_sim.spec.schema import file_name_from
from rare_sim.spec.spelling import respelt

PROPERTY_SUFFIXES = (".props", ".csl", ".pctl", ".prop", ".prctl")
_MODEL_OF_SUFFIX = {".jani": "jani"} | dict.fromkeys((".prism", ".sm", ".pm", ".nm"), "prism")
_SUFFIXES = (".yaml", ".yml", ".json", *_MODEL_OF_SUFFIX)
_LOG_SUFFIXES = re.compile(r"\.([ct]sv|log|jsonl|ndjson|parquet|xlsx?|ods|gz|bz2|xz|zst|zip)", re.I)
_KEY_OF_A_SPEC = re.compile(
    r"""(^|[{,])[ \t]*+["']?(parameters|format_version)["']?\s*:""", re.I | re.M
)
_RECORDS = re.compile(r"\s*(\[|\{.*\}\s*\n\s*\{)")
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
    found = spec_path(source)
    if found is None:
        raise SpecError(_absence(Path(source)))
    is_example = found == bundled().get(str(source))
    path = Path(source) if is_example else found
    model = _MODEL_OF_SUFFIX.get(path.suffix.lower())
    if model and path.is_file():
        return Source(Document(str(path), _spec_of_model(model, path)), file_name_from(path.stem))
    if _LOG_SUFFIXES.fullmatch(path.suffix) and is_log(path):
        raise SpecError(f"{path}: this is not a spec; for a log, rare-sim fit {path} prints one")
    try:
        with found.open("rb") as file:
            raw = file.read(_LARGEST_SPEC + 1)
            if raw.lstrip(b"{ \r\n").startswith(b'"format_version"'):
                raw += file.read(_LARGEST_RECORD)
    except OSError as error:
        raise SpecError(f"{path}: cannot be read ({error.strerror}); give a YAML file") from None
    decoded = decode(raw)
    text = decoded.text
    warnings: tuple[str, ...] = ()
    if decoded.doubt:
        warnings = (f"{path}, line {decoded.line}: {decoded.doubt}",)
    if is_example:
        own = (one for one in _with_suffixes(path) if not one.samefile(found))
        warnings += tuple(f"{path} is the bundled example; for your file, name {x}" for x in own)
    if record := _recorded_run(text, path):
        # Through the same reader as any spec, for its limits. The lines would be of no use.
        data = parse(json.dumps(record["spec"], ensure_ascii=False), str(path)).data
        document = Document(f"{path}, spec", data)
        return Source(document, file_name_from(path.stem), record["versions"], folder=found.parent)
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
    return Source(document, file_name_from(path.stem), warnings=warnings, folder=found.parent)


def is_log(path: Path) -> bool:
    """Whether it is a file of data, and neither a spec, a model nor a recorded run."""
    if path.suffix.lower() in set(_SUFFIXES) - {".json"}:
        return False
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = decode(file.read(2**16)).text
    except (OSError, ValueError):
        return False  # the reading of a spec gives the reason
    return bool(_RECORDS.match(start)) or not _KEY_OF_A_SPEC.search(start)


def spec_path(source: str | PathLike[str]) -> Path | None:
    """The file of that name, or else the bundled example, or else the file with a spec's suffix."""
    path = Path(source)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises in a forbidden folder)
        return path
    if str(source) in bundled():
        return bundled()[str(source)]
    completed = _with_suffixes(path)
    if len(completed) > 1:
        raise SpecError(f"{path}: may mean {' or '.join(map(str, completed))}; name one of them")
    if completed:
        return completed[0]
    try:
        path.stat()
    except (FileNotFoundError, ValueError):
        return None
    except OSError:
        pass  # reading it will give the reason
    return path


def _with_suffixes(path: Path) -> list[Path]:
    """A spec comes before a model that it may name, and before its own result."""
    for suffixes in ((".yaml", ".yml"), tuple(_MODEL_OF_SUFFIX), (".json",)):
        if found := list(filter(os.path.isfile, (Path(f"{path}{x}") for x in suffixes))):
            return found
    return []


def _absence(path: Path) -> str:
    try:
        names = [one.name for one in path.parent.iterdir() if one.suffix.lower() in _SUFFIXES]
    except (OSError, ValueError):
        names = []
    stems = {Path(name).stem.lower(): name for name in sorted(names)}
    for stem in difflib.get_close_matches(path.stem.lower(), stems, n=1, cutoff=0.75):
        return f"{path}: there is no such file; did you mean '{path.parent / stems[stem]}'?"
    example = suggestion(path.stem, bundled())
    remedy = f"give a spec, a PRISM or JANI model, or an example ({example})"
    return f"{path}: there is no such file; {remedy}"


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
