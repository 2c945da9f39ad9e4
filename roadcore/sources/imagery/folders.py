"""A folder of images as people keep one: which of its files are imagery, when each was taken, and which lies on top."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from os.path import commonpath
from pathlib import Path
from typing import NamedTuple

import shapely

from roadcore.dates import iso_date
from roadcore.geo import PLAIN_CRS, WGS84
from roadcore.notes import understood, warn
from roadcore.parallel import in_threads
from roadcore.settings import Rasters
from roadcore.sources.imagery.bands import COLOURS
from roadcore.sources.imagery.inspection import is_georeferenced, read_header
from roadcore.sources.imagery.rasters import Raster, opened
from roadcore.sources.imagery.stac_items import COARSEST_M
from roadcore.text import listed

_PRODUCTS = {
    "dsm", "dtm", "ndsm", "chm", "hillshade", "ndvi", "udm", "thumbnail", "thumb", "preview", "browse", "quicklook",
}  # fmt: skip
_GREY_PRODUCTS = {
    "dem",
    "mdt",
    "mds",
    "mnt",
    "mns",
    "elevation",
    "height",
    "mask",
    "label",
    "labels",
    "qa",
    "cloud",
    "clouds",
    "cloudmask",
}
"""These mark a side file only if it has no colour, as they are words of other names too."""
_DAY = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?:T?\d{6})?(?!\d)")
_MONTH = re.compile(r"(?<!\d)((?:19|20)\d\d)-(\d\d)(?!\d)")
_FOUR_DIGITS = re.compile(r"(?<![\d.])\d{4}(?!\d)")
_FIRST_YEAR = 1990


class _File(NamedTuple):
    """What shows of a file before it is taken for an image. `words` are those of its path within the folder."""

    path: Path
    words: set[str]
    is_placed: bool
    has_colour: bool
    holds_heights: bool


def read_headers(files: Sequence[Path], settings: Rasters) -> list[Raster]:
    """Describe the imagery among some files, the newest first and then the finest. Undated images come last."""
    undated = settings.model_copy(update={"date": None})
    folder = Path(commonpath([file.parent for file in files]))
    pictures = _without_side_files(files, folder) if len(files) > 1 else files
    rasters = in_threads(lambda file: read_header(str(file), undated), pictures)
    if coarse := [raster for raster in rasters if raster.pixel_m > COARSEST_M and len(rasters) > 1]:
        fine = [raster for raster in rasters if raster not in coarse]
        if fine:
            warn(f"Passed over, with pixels of over {COARSEST_M:g} m: {listed(Path(r.path).name for r in coarse)}.")
        rasters = fine or rasters
    named = _dates_in_names(rasters, folder)
    if used := [Path(r.path).name for r in rasters if not r.date and r.path in named and not settings.iso_date]:
        understood("imagery", f"Dated by name: {listed(used)}. --imagery-date corrects that.")
    rasters = [raster.model_copy(update={"date": raster.date or named.get(raster.path)}) for raster in rasters]
    rasters.sort(key=lambda raster: float(f"{raster.pixel_m:.2g}"))
    rasters.sort(key=lambda raster: raster.date or "", reverse=True)
    return [raster.model_copy(update={"date": settings.iso_date or raster.date}) for raster in rasters]


def _without_side_files(paths: Sequence[Path], folder: Path) -> list[Path]:
    """Pass over height models, masks, previews and loose photographs, if there is imagery beside them."""
    files = in_threads(lambda path: _glance(path, folder), paths)
    has_colour, has_place = any(file.has_colour for file in files), any(file.is_placed for file in files)

    def is_product(file: _File) -> bool:
        is_grey_product = not file.has_colour and (file.words & _GREY_PRODUCTS or (file.holds_heights and has_colour))
        return bool(file.words & _PRODUCTS or is_grey_product)

    products = [file.path for file in files if is_product(file)]
    loose = [file.path for file in files if has_place and not file.is_placed and file.path not in products]
    kept = [path for path in paths if path not in {*products, *loose}]
    if kept and products:
        names = listed((path.relative_to(folder).as_posix() for path in products), 12)
        understood("imagery", f"Passed over, as height models, masks or previews: {names}.")
    if kept and loose:
        warn(f"Passed over, with no georeference: {listed(path.name for path in loose)}. Imagery needs a world file.")
    return kept or list(paths)


def _glance(path: Path, folder: Path) -> _File:
    words = set(re.findall(r"[a-z]+", path.relative_to(folder).as_posix().lower()))
    with opened(str(path)) as dataset:
        marks = [kind.name for kind in dataset.colorinterp]
        has_colour = len(marks) - marks.count("alpha") >= len(COLOURS) or "palette" in marks
        holds_heights = any(kind.startswith(("float", "int")) for kind in dataset.dtypes)
        return _File(path, words, is_georeferenced(dataset), has_colour, holds_heights)


def _dates_in_names(rasters: Sequence[Raster], folder: Path) -> dict[str, str]:
    """Find a day, a month or a year in each file's path within the folder."""
    dates, series = {}, defaultdict(list)
    for raster in rasters:
        name = Path(raster.path).relative_to(folder).with_suffix("").as_posix()
        if day := _day_in(name):
            dates[raster.path] = day
        else:
            series[re.sub(r"\d", "0", name)].append((raster, _FOUR_DIGITS.findall(name)))
    for alike in series.values():
        for numbers in zip(*(found for _, found in alike), strict=True):
            if _are_years(numbers, [raster for raster, _ in alike]):
                dates |= {raster.path: year for (raster, _), year in zip(alike, numbers, strict=True)}
                break
    return dates


def _day_in(name: str) -> str | None:
    days = [f"{year}-{month}-{day}" for year, _, month, day in _DAY.findall(name)]
    for text in [*days, *("-".join(found) for found in _MONTH.findall(name))]:
        with suppress(ValueError):
            return iso_date(text)
    return None


def _are_years(numbers: Sequence[str], rasters: Sequence[Raster]) -> bool:
    """Tell years from the kilometres by which tiles are named: tiles that differ in those do not overlap."""
    if not all(_FIRST_YEAR <= int(number) <= date.today().year for number in numbers):
        return False
    if len(set(numbers)) == 1 or rasters[0].crs == PLAIN_CRS:
        return True
    boxes = [shapely.box(*raster.bounds_in(WGS84)) for raster in rasters]
    middle, box = shapely.STRtree(boxes).query(shapely.centroid(boxes), "within")
    return any(numbers[one] != numbers[other] for one, other in zip(middle, box, strict=True))
