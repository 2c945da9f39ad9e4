"""The files that a source names: one on disk, or those in a folder or a zip archive, compressed or not.

A source's hash covers every file that reading it draws on. Many formats are more than the file that is named. A
shapefile keeps its CRS beside it, a GeoPackage that is open in a GIS keeps its newest edits in a write-ahead log, a VRT
names other datasets, and an ONNX model may keep its weights outside. A change to any of these is a change to the
source.
"""

import bz2
import gzip
import html
import re
import uuid
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, cast

from roadcore.errors import InputError
from roadcore.links import Link
from roadcore.notes import collecting, warn
from roadcore.store.files import digest, file_hash, gdal_name
from roadcore.text import backslash_advice

_COMPRESSED = (".gz", ".bz2")
_ARCHIVES = (".zip", ".kmz", ".shz")
_OTHER_ARCHIVES = (".7z", ".rar", ".tar", ".tgz", ".xz")
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError)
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


@dataclass(frozen=True)
class Member:
    """A file at `path` or, if `inner` is given, inside the archive or the folder at `path`."""

    path: Path
    inner: str | None = None

    @property
    def name(self) -> str:
        """What the user calls the file."""
        return self.inner or self.path.name

    @property
    def suffix(self) -> str:
        """The ending that tells the format, in lower case: `.osm` for `city.OSM.bz2`."""
        return self._unpacked.suffix.lower()

    @property
    def stem(self) -> str:
        """The name without its endings, with any folders inside the archive."""
        return str(self._unpacked.with_suffix(""))

    @property
    def _compression(self) -> str | None:
        ending = PurePosixPath(self.name).suffix.lower()
        return ending if ending in _COMPRESSED else None

    @property
    def _unpacked(self) -> PurePosixPath:
        name = PurePosixPath(self.name.replace("\\", "/"))
        return name.with_suffix("") if self._compression else name

    @property
    def _on_disk(self) -> Path | None:
        if self.inner is None:
            return self.path
        return self.path / self.inner if self.path.is_dir() else None

    @property
    def plain_path(self) -> Path | None:
        """The file's own path, unless it is compressed or in an archive."""
        return None if self._compression else self._on_disk

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Open the uncompressed bytes. Damage is raised with the file's name."""
        try:
            with ExitStack() as stack:
                file: IO[bytes]
                if self._on_disk:
                    file = stack.enter_context(self._on_disk.open("rb"))
                else:
                    file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self.path)).open(self.name))
                if self._compression:
                    unpacked = gzip.open(file) if self._compression == ".gz" else bz2.open(file)  # noqa: SIM115
                    file = stack.enter_context(cast("IO[bytes]", unpacked))
                yield file
        except _DAMAGE as error:
            raise InputError(f"{self.path} could not be read ({error}). Download or save it again.") from error

    def read(self, size: int = -1) -> bytes:
        """Return the uncompressed bytes, or the first few. A folder, such as a geodatabase, has none."""
        if (self._on_disk and self._on_disk.is_dir()) or self.suffix == ".gdb":
            return b""
        with self.opened() as file:
            return file.read(size)

    def for_gdal(self) -> str | bytes:
        """Return what pyogrio opens the file by."""
        if self._compression:
            return self.read()
        if self._on_disk:
            return gdal_name(self._on_disk)
        return f"/vsizip/{{{self.path.absolute()}}}/{self._unpacked}"

    def beside(self, suffix: str) -> "Member | None":
        """Return the file of the same name with another ending, such as a shapefile's `.cpg`, if there is one."""
        for ending in (suffix, suffix.upper()):
            if self._on_disk:
                if (file := self._on_disk.with_suffix(ending)).exists():
                    return Member(file)
            elif (name := self.name.rpartition(".")[0] + ending) in _archived(self.path):
                return replace(self, inner=name)
        return None


def existing(source: str | Path) -> Path:
    """Return the path of a file that must exist."""
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{Link(str(source))} does not exist. {backslash_advice(str(source)) or 'Check the path.'}")
    return path


def split_layer(source: str | Path) -> tuple[str, str | None]:
    """Split `file.gpkg#layer` or `book.xlsx#sheet`. Either part may have a # of its own."""
    text = str(source)
    if Path(text).expanduser().exists() or "#" not in text[1:]:
        return text, None
    cuts = [place for place, letter in enumerate(text) if letter == "#" and place]
    cut = next((place for place in reversed(cuts) if Path(text[:place]).expanduser().exists()), cuts[-1])
    return text[:cut], text[cut + 1 :] or None


def file_name(source: str | Path) -> str:
    """Return what a note calls a source: its file's name, with no folder and no layer."""
    return Path(split_layer(source)[0]).name


def members(path: Path, suffixes: Collection[str]) -> list[Member]:
    """List the files with some endings in an archive or a folder. Any other path is its own one member.

    A folder's are those at its top or, with none there, those in its folders, or else those in its archives.
    """
    if {suffix.lower() for suffix in path.suffixes[-2:]} & set(_OTHER_ARCHIVES):
        raise InputError(f"{path} is a kind of archive that is not read. Unpack it, or pack it as .zip.")
    if path.is_dir() and path.suffix.lower() != ".gdb":
        return (
            _ending_in(path, (file.name for file in path.iterdir()), suffixes)
            or _ending_in(path, (file.relative_to(path).as_posix() for file in path.rglob("*")), suffixes)
            or [
                member
                for archive in _ending_in(path, (file.name for file in path.iterdir()), _ARCHIVES)
                for member in members(path / archive.name, suffixes)
            ]
        )
    return _ending_in(path, _archived(path), suffixes) if path.suffix.lower() in _ARCHIVES else [Member(path)]


def _ending_in(path: Path, names: Iterable[str], suffixes: Collection[str]) -> list[Member]:
    whole = {re.sub(r"(?<=\.gdb)/.*", "", name) for name in names}  # a geodatabase is a folder, and is opened whole
    visible = {name for name in whole if not re.search(r"__MACOSX|(^|/)\.(?!/)", name)}
    return [member for name in sorted(visible) if (member := Member(path, name)).suffix in suffixes]


def _archived(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(item.flag_bits & 1 for item in archive.infolist()):
                raise InputError(f"{path} is locked with a password. Unpack it first.")
            return archive.namelist()
    except _DAMAGE as error:
        raise InputError(f"{path} could not be read ({error}). Download it again.") from error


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
