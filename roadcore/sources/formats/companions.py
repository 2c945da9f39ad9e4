"""Hashes a source together with every other file that reading it draws on.

Many formats are more than the file that is named. A shapefile keeps its CRS beside it, a GeoPackage that is open in a
GIS keeps its newest edits in a write-ahead log, a VRT names other datasets, and an ONNX model may keep its weights
outside. A change to any of these is a change to the source.
"""

import html
import re
import uuid
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from roadcore.notes import collecting, warn
from roadcore.store.files import digest, file_hash

_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SAME_STEM = {
    **dict.fromkeys((".shp", ".shx", ".dbf"), _SHAPEFILE),
    **dict.fromkeys((".gml", ".xml"), (".xsd", ".gfs")),
    ".tab": (".dat", ".map", ".id", ".dbf"),
    ".mif": (".mid",),
    ".mid": (".mif",),
    ".csv": (".csvt", ".prj"),
}
"""The endings of the files that GDAL looks for beside a file of each ending."""
_WRITE_AHEAD_LOG = "-wal"
_LOCKS = ("-shm", ".lock")
"""Files that come and go as a dataset is opened, and hold none of its content."""
_VRT_SOURCE = re.compile(r"<(SourceFilename|SourceDataset|SrcDataSource)\b([^>]*)>([^<]+)<", re.IGNORECASE)
_ON_A_SERVER = re.compile(r"://|/vsi(curl|s3|gs|az|adls|oss|swift|(web)?hdfs)")
_IS_RELATIVE = re.compile(r"""relativeToVRT\s*=\s*["'](1|true|yes|on)""", re.IGNORECASE)


def content_hash(path: Path) -> str:
    """Hash a file or a folder with its companions. A file that has none gets its own SHA-256."""
    files = sorted(_with_companions(path, set()))
    if files == [path]:
        return file_hash(path)
    return digest([(file.name, file_hash(file)) for file in files])


def datasets_in_vrt(vrt: Path) -> Iterator[Path | None]:
    """Yield the file or folder behind each dataset that a VRT names, or None for one that is not on disk."""
    for _, attributes, name in _sources_in(vrt):
        yield _on_disk(html.unescape(name).strip(), vrt.parent if _IS_RELATIVE.search(attributes) else Path())


def reads_from_a_server(path: Path) -> bool:
    """Tell whether a file is a VRT with a source, at any depth, on a server."""
    if path.suffix.lower() != ".vrt":
        return False
    with collecting():
        vrts = [file for file in _with_companions(path, set()) if file.suffix.lower() == ".vrt"]
    return any(_ON_A_SERVER.search(html.unescape(name)) for vrt in vrts for _, _, name in _sources_in(vrt))


def _sources_in(vrt: Path) -> list[tuple[str, str, str]]:
    return _VRT_SOURCE.findall(vrt.read_text(encoding="utf-8", errors="replace"))


def never_the_same(name: str) -> str:
    """Return a stand-in for the hash of a source that reads from a server, so that nothing made from it is reused."""
    warn(f"{name} reads from a source that is not a local file, so all work on it is done afresh in every run.")
    return uuid.uuid4().hex


def _with_companions(path: Path, seen: set[Path]) -> Iterator[Path]:
    if path.resolve() in seen:
        return
    seen.add(path.resolve())
    if path.is_dir():
        yield from (file for file in path.rglob("*") if _holds_content(file))
        return
    yield path
    suffix = path.suffix.lower()
    beside = [path.with_name(path.name + _WRITE_AHEAD_LOG)]
    if suffix in _SAME_STEM:
        names = {path.stem.lower() + ending for ending in _SAME_STEM[suffix]}
        beside += [file for file in path.parent.iterdir() if file.name.lower() in names and file != path]
    if suffix == ".onnx":
        beside += _outside_weights(path)
    yield from filter(_holds_content, beside)
    if suffix == ".vrt":
        for dataset in datasets_in_vrt(path):
            if dataset is None:
                warn(f"{path.name} reads from a source that is not a local file, so a change there goes unnoticed.")
            else:
                yield from _with_companions(dataset, seen)


def _holds_content(file: Path) -> bool:
    if not file.is_file() or file.name.endswith(_LOCKS):
        return False
    return not file.name.endswith(_WRITE_AHEAD_LOG) or file.stat().st_size > 0


def _on_disk(name: str, folder: Path) -> Path | None:
    """Find the file in one of GDAL's names: a path, `/vsizip/a.zip/b.tif`, or a subdataset such as `GPKG:a.gpkg:b`."""
    if _ON_A_SERVER.search(name):
        return None
    if (folder / name).exists():
        return folder / name
    unwrapped = re.sub(r"^(/vsi\w+/)+|[{}]", "", name)
    for part in (unwrapped, *re.findall(r'"([^"]+)"', name), *name.split(":")):
        inner = Path(folder, part)
        for path in (inner, *inner.parents):
            if path.is_file():
                return path
    return None


def _outside_weights(model: Path) -> list[Path]:
    """List the files in which an ONNX model keeps tensors."""
    return _named_in_onnx(model, file_hash(model))


@lru_cache(maxsize=4)
def _named_in_onnx(model: Path, _content: str) -> list[Path]:
    import onnx
    from google.protobuf.message import DecodeError
    from onnx.external_data_helper import ExternalDataInfo, _get_all_tensors, uses_external_data

    try:
        tensors = _get_all_tensors(onnx.load(model, load_external_data=False))
    except DecodeError:  # whoever runs it says so
        return []
    return sorted({model.parent / ExternalDataInfo(own).location for own in tensors if uses_external_data(own)})
