"""One job: its sources, its output folder and its settings."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import PrivateAttr, field_validator

from roadcore.config import overlaid, read_toml, validated
from roadcore.errors import InputError
from roadcore.links import check_local
from roadcore.settings import EXTENT_WORDS, Columns, Settings, Source, SourceSettings

if TYPE_CHECKING:
    from roadcore.sources.areas.stage import AreaFiles

_SOURCES = (
    "imagery",
    "mask",
    "osm",
    "second_map",
    "areas",
    "table",
    "urban_extent",
    "water",
    "buildings",
    "population",
    "land_area",
    "parcels",
    "built_surface",
    "open_space",
    "published_cities",
)
_FILES = (*_SOURCES, "out", "segmentation.model", "width.survey", "width.right_of_way", "map_extent", "language")
_EXTENT_IN_WORDS = re.compile(r"areas|[-+\d.,;\s]+", re.IGNORECASE)
_NOT_A_FILE = re.compile(r"overpass|naip|openaerialmap|(relation|stac|tms|xyz)(\[[\d, -]+\])?:.*", re.IGNORECASE)


class Job(Settings):
    """What a config file holds: sources at the top, and each stage's settings in its own table."""

    format_version: Literal[1] = 1
    """Version of the config format."""
    out: Path
    """Output folder."""
    imagery: Source | None = None
    """A file, folder, pattern, URL, tile template, `stac:URL`, `naip` or `openaerialmap`."""
    mask: Source | None = None
    """A road mask, in place of imagery."""
    osm: Source | None = None
    """An OSM file, any file of lines, or `overpass`."""
    second_map: Source | None = None
    """Other lines to check the map against: a city's own, or Microsoft's Road Detections as they are downloaded."""
    second_map_licence: str | None = None
    """The second map's credit and terms, which travel with every output. OSM's and Microsoft's are known."""
    areas: Source | None = None
    """A file of polygons, or `relation:ID`."""
    bbox: tuple[float, float, float, float] | None = None
    """West, south, east and north, in degrees."""
    table: Source | None = None
    """A CSV file or workbook with the areas' population or GDP."""
    urban_extent: Source | None = None
    """Polygons to cut the areas to, `centre` or `cluster` by the population raster, or `none` to keep open country."""
    towns: bool = False
    """Draw every town of the map, and count each. `areas` or `bbox` then only say where to look."""
    water: Source | None = None
    """Polygons to cut out of the areas."""
    buildings: Source | None = None
    """Footprints or points, which show the built-up land and the lanes that serve it. By default, the map's own."""
    population: Source | None = None
    """A raster of people, such as WorldPop's or GHS-POP, or a grid of polygons or points, or a folder of tiles."""
    land_area: Source | None = None
    """A raster of m² of land per cell, for the urban extent and for shores. By default, any GHS-LAND beside GHS-POP."""
    built_surface: Source | None = None
    """A raster of built m² per cell, such as GHS-BUILT-S. With it, the Degree of Urbanisation has its rules of 2023."""
    open_space: Source | None = None
    """Polygons of open public space, for SDG 11.7.1. By default, the map's parks, squares and the like."""
    published_cities: Source | None = None
    """UN-Habitat's table of 11.7.1 by city, among which the report places each area."""
    parcels: Source | None = None
    """A cadastre or census blocks, between which street land is measured."""
    map_extent: Source | None = None
    """Where the map is complete: polygons, `west,south,east,north`, or `areas`. By default, where it has data."""
    title: str | None = None
    """The place's name, which heads the report. By default it is taken from the area or the files."""
    language: str = "en"
    """The language of the report: `en`, `es`, `fr`, `pt`, or a `.po` file of your own."""
    _config: Path | None = PrivateAttr(None)

    @field_validator("bbox", mode="before")
    @classmethod
    def _in_degrees(cls, value: Any) -> Any:
        if value is None:
            return None
        from roadcore.sources.places import parse_bbox

        return parse_bbox(value)

    @field_validator("map_extent", mode="before")
    @classmethod
    def _box_as_text(cls, value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @property
    def config(self) -> Path | None:
        """The file that gives this very job, with nothing overridden, if there is one."""
        with suppress(InputError):
            return self._config if self._config and load_job(self._config) == self else None
        return None

    @property
    def kind(self) -> str:
        """The command that this job is."""
        return "vectorize" if self.mask else "run" if self.imagery else "indicators"

    @property
    def source_settings(self) -> SourceSettings:
        """The sections that say how sources are fetched, so that a change to any other fetches nothing again."""
        return SourceSettings(rasters=self.rasters, fetching=self.fetching, limits=self.limits, compute=self.compute)

    @property
    def has_areas(self) -> bool:
        """Whether the job says where it is. If not, its sources' own ground is its one area."""
        return bool(self.areas or self.bbox or self.file("urban_extent"))

    @property
    def area_files(self) -> "AreaFiles":
        """The files that the areas are made from."""
        from roadcore.sources.areas.cutting import Cuts
        from roadcore.sources.areas.stage import AreaFiles

        extent = "cluster" if self.towns and self.population else self.urban_extent
        rasters = {"land_area": self.land_area, "built_surface": self.built_surface}
        cuts = Cuts.of(extent, self.population, self.columns, water=self.file("water"), **rasters)
        return AreaFiles(self.file("areas"), self.file("table"), cuts)

    @property
    def vector_files(self) -> dict[str, Path]:
        """The files of what stands beside the streets, by their roles, as far as they are given."""
        files = {role: self.file(role) for role in ("buildings", "parcels", "open_space")}
        files |= {"survey": self.width.survey, "right_of_way": self.width.right_of_way}
        return {role: file for role, file in files.items() if file}

    @property
    def map_columns(self) -> tuple[Columns, Columns]:
        """The settings for reading each map. Those about lines are the first's, unless that is OSM beside a second."""
        from roadcore.sources.maps.read import is_osm
        from roadcore.sources.maps.second import LINE_COLUMNS

        plain, first = self.columns.model_copy(update=dict.fromkeys(LINE_COLUMNS)), self.file("osm")
        return (plain, self.columns) if self.second_map and (not first or is_osm(first)) else (self.columns, plain)

    @property
    def stated_extent(self) -> Path | str | None:
        """The map's extent: a path if it names a file, and else the box or the word as it was given."""
        return self.map_extent if _EXTENT_IN_WORDS.fullmatch(self.map_extent or "areas") else self.file("map_extent")

    def file(self, source: str) -> Path | None:
        """Return a vector source or table as a path, with any `#layer`. None if it is not given, or names a service."""
        given = getattr(self, source)
        is_a_word = _NOT_A_FILE.fullmatch(given or "") or (
            source == "urban_extent" and str(given).lower() in EXTENT_WORDS
        )
        return Path(given) if given and not is_a_word else None


def load_job(config: str | Path | None = None, values: Mapping[str, Any] | None = None) -> Job:
    """Build a job from a config file, values that override it, or both.

    Paths in the file are taken from its own folder, and others from the working directory.
    """
    check_local(config, "The config")
    stored = _anchored(read_toml(Path(config)), Path(config).resolve().parent) if config else {}
    if "roads" in stored:
        stored["osm"] = _anchored({"osm": stored.pop("roads")}, Path(str(config)).resolve().parent)["osm"]
    job = validated(Job, overlaid(stored, _anchored(overlaid({}, values or {}), Path.cwd())))
    if not (job.imagery or job.mask or job.osm):
        raise InputError("There is nothing to work on. Give --imagery, or set imagery in the config.")
    if job.imagery and job.mask:
        raise InputError("Give imagery or a mask, not both.")
    if job.table and not job.areas:
        raise InputError("A table is joined to areas. Give --areas too.")
    if job.second_map and not job.osm:
        raise InputError("A second map is set beside a first. Give one with --osm, or give these lines as the map.")
    if job.second_map_licence and not job.second_map:
        raise InputError("second_map_licence describes a second map. Give --second-map, or remove it.")
    if job.towns and not job.osm:
        raise InputError("--towns finds the towns of a map. Give one with --osm.")
    if job.towns and (job.table or job.urban_extent):
        raise InputError("With --towns, each town's own outline is its area. Leave out --table and --urban-extent.")
    if job.map_extent and not job.osm:
        raise InputError("map_extent describes a map, and the job has none. Give --osm, or remove it.")
    if job.segmentation.method == "patch" and not job.osm:
        raise InputError("The patch method learns from OSM. Give --osm, or use another segmentation.method.")
    job._config = Path(config).resolve() if config else None
    return job


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    for name in _FILES:
        section, _, key = name.rpartition(".")
        holder = values.get(section) if section else values
        value = holder.get(key) if isinstance(holder, dict) else None
        if isinstance(holder, dict) and isinstance(value, str | Path) and str(value):
            if name not in _SOURCES or isinstance(value, Path):
                check_local(value, name)
            special = name in _SOURCES and isinstance(value, str) and ("://" in value or _NOT_A_FILE.fullmatch(value))
            special = special or (name == "map_extent" and _EXTENT_IN_WORDS.fullmatch(str(value)))
            special = special or (name == "language" and not str(value).lower().endswith(".po"))
            is_urban_class = name == "urban_extent" and str(value).lower() in EXTENT_WORDS
            special = special or (is_urban_class and not (folder / value).exists())
            holder[key] = value if special else os.path.normpath(folder / Path(value).expanduser())
    return values
