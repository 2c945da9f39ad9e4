"""An image on a server, which GDAL reads through our own requests: with their hosts, retries and rate limit."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, Self
from urllib.parse import urljoin

import rasterio
from rasterio.abc import MultiByteRangeResourceContainer
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from roadcore.errors import BusyError, ServiceError, UnusableError
from roadcore.links import Link
from roadcore.settings import Fetching
from roadcore.sources.http import Service, is_page

_FIRST_BYTES = 1024
_CHUNK_BYTES, _LONGEST_RUN, _MOST_CHUNKS = 1 << 16, 32, 1024
_GONE = (403, 404, 410)
"""A bucket answers 403 for a file that it does not have."""
_WHOLE_IN_ITSELF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\0\0\0\x0cjP  ")
"""How TIFF and JPEG 2000 begin. Another format, such as VRT, could lead GDAL to a host that is not allowed."""
_NAME = "remote/image"
"""What GDAL knows the file by, so that no message of its own can quote the address."""


class RemoteFile(Link):
    """A link whose first bytes have been asked for. `identity` tells its content from any other, and must be hashed."""

    size: int
    identity: tuple[str, str]
    _settings: Fetching
    _service: Service
    _etag: str | None
    _is_vrt: bool
    _chunks: dict[int, bytes]

    @classmethod
    def probed(cls, url: str, settings: Fetching) -> Self:
        """Ask for the first bytes. An `UnusableError` says that waiting will not bring this image."""
        file, service = cls(url), Service("The image server", settings)
        first = {"Range": f"bytes=0-{_FIRST_BYTES - 1}"}
        with service.request("GET", file, headers=first, stream=True, also=_GONE) as answer:
            size = answer.headers.get("Content-Range", "").rpartition("/")[2]
            if answer.status_code in _GONE:
                raise service.failure(file, f"answered with status {answer.status_code}", UnusableError)
            if "html" in answer.headers.get("Content-Type", "") or (answer.status_code == 206 and is_page(answer)):
                raise service.unexpected(file, answer, "an image")
            if answer.status_code != 206 or not size.isdecimal():
                problem = "does not serve byte ranges, so the image cannot be read in parts; download it first"
                raise service.failure(file, problem, UnusableError)
            if settings.allowed_hosts is not None and not answer.content.startswith(_WHOLE_IN_ITSELF):
                raise service.failure(file, "gave something else in place of a GeoTIFF or JPEG 2000", UnusableError)
            stated = [answer.headers.get(name) for name in ("ETag", "Last-Modified", "Content-Range")]
            file.size, file._etag = int(size), stated[0]
            file.identity = file.whole.partition("?")[0], str([*stated, answer.content.hex()])
            file._settings, file._service, file._chunks = settings, service, {}
            file._is_vrt = b"<VRTDataset" in answer.content
        return file

    @contextmanager
    def opened(self) -> Iterator[DatasetReader]:
        """Open the image. If a request fails, that failure is raised, and not what GDAL makes of the missing bytes."""
        folder = _Folder(self)
        try:
            with (
                rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"),
                rasterio.open(_NAME + _extension(self), opener=folder) as dataset,
            ):
                yield dataset
        except RasterioError:
            if not folder.failures:
                problem = "is damaged, cut short or not an image"
                raise UnusableError(f"{self} {problem}, and could not be read. Use another image.") from None
        finally:
            if folder.failures:
                raise folder.failures[0] from None

    def beside(self, name: str) -> "RemoteFile":
        """Return a file that a VRT names by a path from its own folder."""
        if not self._is_vrt:
            raise FileNotFoundError(name)
        return RemoteFile.probed(urljoin(self.whole, name), self._settings)

    def read(self, start: int, count: int, ahead: int = 0) -> bytes:
        """Return some bytes. If a request is needed, it takes so many chunks `ahead` of them too."""
        end = min(start + count, self.size)
        if end <= start:
            return b""
        wanted = range(start // _CHUNK_BYTES, (end - 1) // _CHUNK_BYTES + 1)
        if len(self._chunks) > _MOST_CHUNKS:
            self._chunks = {0: self._chunks[0]}
        for is_kept, numbers in groupby(wanted, self._chunks.__contains__):
            if not is_kept:
                run = list(numbers)
                self._download(run[0], run[-1] + 1 + ahead * (run[-1] == wanted[-1]))
        skipped = wanted[0] * _CHUNK_BYTES
        return b"".join(self._chunks[number] for number in wanted)[start - skipped : end - skipped]

    def _download(self, first: int, beyond: int) -> None:
        start, end = first * _CHUNK_BYTES, min(beyond * _CHUNK_BYTES, self.size)
        broke_off = "broke off in the middle of a download, or its image has changed"
        asked = {"Range": f"bytes={start}-{end - 1}"}
        with self._service.request("GET", self, headers=asked, stream=True, also=_GONE) as answer:
            is_same = answer.headers.get("ETag") == self._etag
            if not is_same or answer.status_code != 206 or len(content := answer.content) != end - start:
                raise self._service.failure(self, broke_off, BusyError)
        for offset in range(0, len(content), _CHUNK_BYTES):
            self._chunks[first + offset // _CHUNK_BYTES] = content[offset : offset + _CHUNK_BYTES]


def _extension(link: Link) -> str:
    found = re.search(r"\.\w{2,7}$", link.partition("?")[0])
    return found[0] if found else ""


class _Folder(MultiByteRangeResourceContainer):  # type: ignore[misc]
    """What GDAL sees: the image, and the sources of a VRT. Errors cannot pass through GDAL, so they are kept here."""

    def __init__(self, image: RemoteFile) -> None:
        self._image, self._files = image, {_NAME + _extension(image): image}
        self.failures: list[ServiceError] = []

    def _file(self, path: str) -> RemoteFile:
        if path not in self._files:
            if not path.startswith("remote/"):  # rasterio tries the folder out
                raise FileNotFoundError(path)
            try:
                self._files[path] = self._image.beside(path.removeprefix("remote/"))
            except ServiceError as error:
                self.failures.append(error)
                raise FileNotFoundError(path) from None
        return self._files[path]

    def open(self, path: str, mode: str = "r", **_options: Any) -> "_Reader":  # noqa: ARG002  rasterio names it
        return _Reader(self._file(path), self.failures)

    def size(self, path: str) -> int:
        return self._file(path).size

    def isfile(self, path: str) -> bool:
        return bool(self.size(path))

    def isdir(self, _path: str) -> bool:
        return False

    def ls(self, _path: str) -> list[str]:
        return []

    def mtime(self, _path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _Reader(io.RawIOBase):
    """A place in a remote file. The longer it is read on end, the further it reads ahead."""

    def __init__(self, file: RemoteFile, failures: list[ServiceError]) -> None:
        self._file, self._failures, self._at, self._began = file, failures, 0, 0

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        to = offset + (0, self._at, self._file.size)[whence]
        if not 0 <= to - self._at < _CHUNK_BYTES:
            self._began = to
        self._at = to
        return to

    def read(self, size: int = -1) -> bytes:
        ahead = min((self._at - self._began) // _CHUNK_BYTES, _LONGEST_RUN)
        content = self._bytes(self._at, self._file.size if size < 0 else size, ahead)
        self._at += len(content)
        return content

    def get_byte_ranges(self, offsets: Sequence[int], sizes: Sequence[int]) -> list[bytes]:
        """Return the rows of tiles that GDAL is about to decode, with a request for each."""
        return [self._bytes(start, count, 0).ljust(count, b"\0") for start, count in zip(offsets, sizes, strict=True)]

    def _bytes(self, start: int, count: int, ahead: int) -> bytes:
        try:
            return b"" if self._failures else self._file.read(start, count, ahead)
        except ServiceError as error:
            self._failures.append(error)
            return b""
