"""A draft is a hidden folder that takes a browser's uploads, until it becomes a place or is a day old."""

import re
import shutil
import time
import unicodedata
import uuid
import zipfile
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from filelock import FileLock, Timeout
from starlette.concurrency import run_in_threadpool

from flows.dashboard.access import ARCHIVES, GEOTIFF, ROLES, SIDE_FILES, TILED, suffix_of
from flows.dashboard.vetting import vet
from roadcore.errors import InputError, StaleError
from roadcore.text import listed

_FOLDER = ".drafts"
_ID = re.compile(r"[0-9a-f]{32}")
_KEPT_S, _MOST_DRAFTS = 24 * 3600, 20
_MOST_MEMBERS, _LONGEST_NAME = 5000, 120
_CHUNK_BYTES = 1 << 20
_UNSAFE_IN_A_NAME = re.compile(r"[^\w .,()+=-]|^[. ]+|[. ]+$")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_GEODATABASE_PART = re.compile(r"a[0-9a-f]{8}(\.\w+)*\.(gdb\w+|atx|spx|freelist|horizon)|gdb|timestamps")


class TooLargeError(InputError):
    """An upload would go over the operator's limit."""


def safe_name(name: str) -> str:
    """Return a file name that is plain on every system, and that no reader takes for a path, a layer or a pattern.

    >>> safe_name("../São Paulo #2 [new].osm"), safe_name("NUL.csv")
    ('__São Paulo _2 _new_.osm', '_NUL.csv')
    """
    name = _UNSAFE_IN_A_NAME.sub("_", unicodedata.normalize("NFC", name)[-_LONGEST_NAME:]) or "_"
    return f"_{name}" if _WINDOWS_DEVICES.fullmatch(name) else name


@dataclass(frozen=True)
class Draft:
    """A folder laid out as the place will be: `job.toml`, and the files of each role in `inputs/<role>/`."""

    folder: Path

    @classmethod
    def new(cls, served: Path) -> "Draft":
        """Make an empty draft in the folder that is being served, and remove those that were abandoned."""
        drafts = served / _FOLDER
        newest_first = sorted(drafts.glob("?" * 32), key=lambda folder: -folder.stat().st_mtime)
        for number, folder in enumerate(newest_first, 1):
            if number >= _MOST_DRAFTS or folder.stat().st_mtime < time.time() - _KEPT_S:
                shutil.rmtree(folder, ignore_errors=True)
        draft = cls(drafts / uuid.uuid4().hex)
        draft.folder.mkdir(parents=True)
        return draft

    @classmethod
    def find(cls, served: Path, name: str) -> "Draft":
        """Return the draft of a name that `new` gave."""
        if not _ID.fullmatch(name) or not (served / _FOLDER / name).is_dir():
            raise InputError("These uploads are no longer kept. Load the page again, and give the files once more.")
        return cls(served / _FOLDER / name)

    def files(self, role: str) -> list[Path]:
        """List a role's files."""
        return sorted(self.folder_of(role).glob("*"))

    def source(self, role: str) -> Path | None:
        """Return a role's one main file or, if it has several, their folder."""
        files = self.files(role)
        main = [file for file in files if suffix_of(file.name) not in SIDE_FILES]
        if files and not main:
            raise InputError(f"{listed(file.name for file in files)} cannot be read alone. Add the main file too.")
        return self.folder_of(role) if len(main) > 1 else next(iter(main), None)

    def clear(self, role: str, name: str | None = None) -> None:
        """Remove a role's files, or the one of some name."""
        with self.alone():
            for file in self.files(role):
                if name in (None, file.name):
                    _remove(file)

    def discard(self) -> None:
        """Remove the draft."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def without_its_path(self, text: str) -> str:
        """Leave the draft's own folders out of a message, as they mean nothing to whoever uploaded the files."""
        return re.sub(
            re.escape(str(self.folder)) + r"[\\/](\.incoming[\\/]|inputs[\\/]\w+[\\/]|inputs[\\/])?", "", text
        )

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Keep other requests off the draft, so that together they cannot pass the limit or change what was checked."""
        lock = FileLock(self.folder.with_suffix(".lock"), timeout=0, thread_local=False)
        try:
            with lock:
                yield
        except Timeout:
            raise StaleError("Another upload or check of this place is under way. Wait for it to end.") from None
        with suppress(OSError):
            Path(lock.lock_file).unlink()

    async def receive(self, role: str, name: str, chunks: AsyncIterator[bytes], most_bytes: int) -> list[str]:
        """Store an upload, or the files in it if it is an archive, and return the names of those that were passed over.

        Nothing is kept of an upload that is refused.
        """
        name, incoming = safe_name(name), self.folder / ".incoming"
        if suffix_of(name) not in ARCHIVES and not _serves(role, name):
            kinds = " ".join((*ROLES[role].suffixes, ".zip"))
            raise InputError(f"{name} is not taken as {ROLES[role].title.lower()}. These are: {kinds}")
        with self.alone():
            room = _Room(most_bytes, most_bytes - sum(file.stat().st_size for file in self.folder.rglob("*")))
            incoming.mkdir(exist_ok=True)
            try:
                with (incoming / name).open("wb") as file:
                    async for chunk in chunks:
                        room.take(len(chunk))
                        file.write(chunk)
                return await run_in_threadpool(self._keep, role, incoming / name, room)
            finally:
                shutil.rmtree(incoming, ignore_errors=True)

    def _keep(self, role: str, upload: Path, room: "_Room") -> list[str]:
        passed_over = _unpack(upload, role, room) if upload.suffix.lower() in ARCHIVES else []
        files = sorted(upload.parent.iterdir())
        if not files:
            raise InputError(f"{upload.name} holds nothing that serves as {ROLES[role].title.lower()}.")
        for file in files:
            if file.is_file():
                vet(file, room.limit)
        self.folder_of(role).mkdir(parents=True, exist_ok=True)
        for old in self.files(role):
            if old.name in (file.name for file in files) or (
                not _are_tiles(role, [old, *files]) and _gives_way(old, files)
            ):
                _remove(old)
        for file in files:
            file.replace(self.folder_of(role) / file.name)
        return passed_over

    def folder_of(self, role: str) -> Path:
        """Return the folder of a role's files."""
        return self.folder / "inputs" / role


@dataclass
class _Room:
    """The limit on a draft's bytes, and how many are left."""

    limit: int
    left: int

    def take(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise TooLargeError(
                f"The files of one place may come to {self.limit / 1e6:,g} MB, once unpacked. Whoever starts the "
                "dashboard can raise --upload-limit-mb, or allow the folder that they are in with --allow-folder."
            )


def _are_tiles(role: str, files: list[Path]) -> bool:
    return role in TILED and (role != "population" or all(suffix_of(file.name) in (*GEOTIFF, ".tfw") for file in files))


def _gives_way(old: Path, files: list[Path]) -> bool:
    """A shapefile's parts come one at a time, in any order, and belong together."""
    is_part = suffix_of(old.name) in (".shp", *SIDE_FILES)
    return not (is_part and all(suffix_of(new.name) in (".shp", *SIDE_FILES) and new.stem == old.stem for new in files))


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def _serves(role: str, name: str) -> bool:
    """A geodatabase is a folder, and so comes only in an archive."""
    return suffix_of(name) in (*ROLES[role].suffixes, *SIDE_FILES) and suffix_of(name) != ".gdb"


def _unpack(archive: Path, role: str, room: _Room) -> list[str]:
    """Put an archive's useful files in its place, and return the names of the others.

    Each is written as a plain file, under a name into which its folders are folded, so none can lie anywhere else.
    """
    passed_over = []
    room.left += archive.stat().st_size
    try:
        with zipfile.ZipFile(archive) as content:
            members = [item for item in content.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
            if len(members) > _MOST_MEMBERS:
                raise InputError(f"{archive.name} holds more than {_MOST_MEMBERS:,} files. Give fewer.")
            for item in members:
                if (name := _unpacked_name(item.filename, role, archive)) is None:
                    passed_over.append(item.filename)
                    continue
                (archive.parent / name).parent.mkdir(exist_ok=True)
                with content.open(item) as packed, (archive.parent / name).open("xb") as file:
                    while chunk := packed.read(_CHUNK_BYTES):
                        room.take(len(chunk))
                        file.write(chunk)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, FileExistsError) as error:
        raise InputError(f"{archive.name} could not be unpacked ({error}). Zip it again, with no password.") from error
    archive.unlink()
    return passed_over


def _unpacked_name(member: str, role: str, archive: Path) -> str | None:
    path = PurePosixPath(member.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or ":" in member:
        raise InputError(f"{archive.name} has a file that would lie outside its folder ({member}). Zip it again.")
    if path.parent.suffix.lower() == ".gdb":
        is_part = ".gdb" in ROLES[role].suffixes and _GEODATABASE_PART.fullmatch(path.name)
        return f"{safe_name('_'.join(path.parent.parts))}/{path.name}" if is_part else None
    name = safe_name("_".join(path.parts))
    is_metadata = name.lower().endswith(".xml") and len(path.suffixes) > 1 and path.suffixes[-2].lower() != ".osm"
    return name if _serves(role, name) and not is_metadata and not path.name.startswith(".") else None
