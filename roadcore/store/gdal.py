"""Paths for GDAL's vector drivers. pyogrio reads a path as a URL, and so loses what stands before `!` or after `;`."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyogrio.util import vsi_path


def _is_misread(path: Path) -> bool:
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
