"""The files that a source names: one on disk, or those in a folder or a zip archive, compressed or not."""

import bz2
import gzip
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, cast

from roadcore.errors import InputError
from roadcore.links import Link
from roadcore.store.files import gdal_name
from roadcore.text import backslash_advice

_COMPRESSED = (".gz", ".bz2")
_ARCHIVES = (".zip", ".kmz", ".shz")
_OTHER_ARCHIVES = (".7z", ".rar", ".tar", ".tgz", ".xz")
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError)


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


def members(path: Path, suffixes: Collection[str]) -> list[Member]:
    """List the files with some endings in an archive or a folder. Any other path is its own one member."""
    if {suffix.lower() for suffix in path.suffixes[-2:]} & set(_OTHER_ARCHIVES):
        raise InputError(f"{path} is a kind of archive that is not read. Unpack it, or pack it as .zip.")
    if path.is_dir() and path.suffix.lower() != ".gdb":
        names = [file.name for file in path.iterdir()]
    elif path.suffix.lower() in _ARCHIVES:
        # A geodatabase is a folder, and is opened whole.
        names = [name.partition(".gdb/")[0] + ".gdb" if ".gdb/" in name else name for name in _archived(path)]
    else:
        return [Member(path)]
    visible = {name for name in names if "__MACOSX" not in name and not PurePosixPath(name).name.startswith(".")}
    return [member for name in sorted(visible) if (member := Member(path, name)).suffix in suffixes]


def _archived(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(item.flag_bits & 1 for item in archive.infolist()):
                raise InputError(f"{path} is locked with a password. Unpack it first.")
            return archive.namelist()
    except _DAMAGE as error:
        raise InputError(f"{path} could not be read ({error}). Download it again.") from error
