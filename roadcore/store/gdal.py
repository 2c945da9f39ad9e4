"""Paths and options for GDAL's vector drivers."""

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyogrio
from pyogrio.util import vsi_path

_SYNCHRONOUS = "OGR_SQLITE_SYNCHRONOUS"
_ONE_WRITER = threading.Lock()


def _is_misread(path: Path) -> bool:
    """Tell whether pyogrio, which reads a path as a URL, would lose what stands before `!` or after `;`."""
    return bool(vsi_path(str(path)) != str(path))


def readable(path: Path) -> str:
    """Return the name by which GDAL reads a file, whatever characters its path has."""
    return f"/vsisubfile/0,{path.absolute()}" if _is_misread(path) else str(path)


@contextmanager
def writable(path: Path) -> Iterator[Path]:
    """Yield a path at which GDAL can write or extend a file. When the block ends, the file is at `path`."""
    if not _is_misread(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        stand_in = Path(folder, "layers").with_suffix(path.suffix)
        if path.exists():
            shutil.copyfile(path, stand_in)
        yield stand_in
        for file in Path(folder).iterdir():  # a shapefile is several
            shutil.move(file, path.with_suffix(file.suffix))


@contextmanager
def unsynced() -> Iterator[None]:
    """Spare SQLite from waiting for the disk several times for each layer. A run is synced once, as it is published."""
    with _ONE_WRITER:  # the option is the whole process's
        before = pyogrio.get_gdal_config_option(_SYNCHRONOUS)
        pyogrio.set_gdal_config_options({_SYNCHRONOUS: "OFF"})
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options({_SYNCHRONOUS: before})
