"""Commands that run a job."""

import gc
import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from roadcore.errors import InputError, ServiceError
from roadcore.notes import warn
from tasks.engine.memory import collect_garbage_seldom, reuse_freed_memory

if TYPE_CHECKING:
    from flows.job import Job
    from roadcore.store.runs import Run

_INTERRUPTED = 130
_GROUND_FLAGS = (
    "second_map",
    "areas",
    "out",
    "bbox",
    "table",
    "urban_extent",
    "water",
    "map_extent",
    "title",
    "buildings",
    "population",
    "parcels",
    "language",
    "towns",
    "open_space",
    "published_cities",
)
_SOURCE_FLAGS = ("imagery", "osm", *_GROUND_FLAGS)
_SETTING_FLAGS = {
    "pixel_size": "rasters.pixel_size_m",
    "crs": "rasters.crs",
    "bands": "rasters.bands",
    "imagery_date": "rasters.date",
    "dates": "fetching.dates",
    "model": "segmentation.model",
    "adapt": "adaptation.enabled",
    "dask": "compute.dask_address",
}
ROADS_HELP = "An OSM file, any file of lines, or overpass."
Config = Annotated[Path | None, Argument(help="A TOML file with any of the options and settings.", show_default=False)]
Out = Annotated[Path | None, Option(help="Output folder.")]
Imagery = Annotated[str | None, Option(help="A file, folder, URL, tile template, stac:URL, naip or openaerialmap.")]
Osm = Annotated[str | None, Option(help="An OSM file (XML, PBF, JSON, GeoJSON), or overpass.")]
SecondMap = Annotated[
    str | None, Option(help="Other lines to check the map against: a city's own, or Microsoft's Road Detections.")
]
Areas = Annotated[str | None, Option(help="A file of polygons, or relation:ID.")]
Bbox = Annotated[str | None, Option(help="west,south,east,north in degrees.")]
Table = Annotated[str | None, Option(help="A CSV file or workbook with population or gdp.")]
UrbanExtent = Annotated[
    str | None,
    Option(help="Polygons to cut the areas to, centre or cluster by --population, or none to keep open country."),
]
Water = Annotated[str | None, Option(help="Polygons to cut out of the areas.")]
Buildings = Annotated[str | None, Option(help="Footprints, which show the built-up land. By default, the map's.")]
Population = Annotated[str | None, Option(help="A raster or grid of people, such as WorldPop's, or a folder of tiles.")]
Parcels = Annotated[str | None, Option(help="A cadastre or census blocks, between which street land is measured.")]
Towns = Annotated[bool | None, Option(help="Draw every town of the map, and give each a row.", show_default=False)]
OpenSpace = Annotated[str | None, Option(help="Polygons of open public space, for SDG 11.7.1. By default, the map's.")]
PublishedCities = Annotated[str | None, Option(help="UN-Habitat's table of 11.7.1 by city, to set the areas among.")]
MapExtent = Annotated[
    str | None, Option(help="Where the map is complete: polygons, west,south,east,north, or the word areas.")
]
Title = Annotated[str | None, Option(help="The place's name, for the report.")]
Language = Annotated[str | None, Option(help="The report's language: en, es, fr, pt, or a .po file of your own.")]
PixelSize = Annotated[float | None, Option(help="Metres a pixel, for a picture with no georeference.")]
Crs = Annotated[str | None, Option(help="CRS of an image that names none.")]
Sets = Annotated[list[str] | None, Option("--set", help="Any setting, as name=value. See `roadcore settings`.")]
Prefect = Annotated[bool, Option(help="Run through Prefect. Without it, a run starts some seconds sooner.")]
_RASTERS = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt")


def run_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the values of `run`'s flags under the names of the settings that they stand for."""
    sources = {name: flags[name] for name in _SOURCE_FLAGS}
    settings = {setting: flags[name] for name, setting in _SETTING_FLAGS.items()}
    return sources | settings | {"adaptation.again": flags["readapt"] or None}


def make_job(config: Path | None, sets: list[str] | None, values: dict[str, Any]) -> "Job":
    """Build a job from a config, flags and `--set` pairs, each overriding the one before."""
    from flows.job import load_job
    from roadcore.config import parse_assignments

    return load_job(config, values | parse_assignments(sets or []))


@contextmanager
def _starting(config: Path | None, sets: list[str] | None, values: dict[str, Any]) -> Iterator[None]:
    """Record and report a job that is refused before its run starts."""
    from flows.faults import Contact, recording_failure

    pairs = dict(pair.split("=", 1) for pair in sets or [] if "=" in pair)
    with recording_failure(lambda: Contact.salvaged(config, values | pairs)):
        yield


def _quieten_prefect() -> None:
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("PREFECT_LOGGING_INTERNAL_LEVEL", "CRITICAL")


@contextmanager
def job_process() -> Iterator[None]:
    """Make this process quick to start a job. Enter it before any library is loaded.

    It is also a decorator, for the commands that run one.
    """
    reuse_freed_memory()
    gc.disable()  # until the libraries are loaded, or the collector walks their objects again and again
    try:
        yield
    finally:
        gc.freeze()  # or Python ends by walking all that is left
        gc.enable()


def execute(job: "Job", prefect: bool) -> None:
    """Run a job with progress bars, and show its result."""
    from flows.cli.display import say, show_run

    try:
        finished = _run_with_bars(job, prefect)
    except KeyboardInterrupt:
        say("Interrupted. Run again to resume.")
        os._exit(_INTERRUPTED)  # an ordinary exit would wait for the stages' threads
    show_run(finished)


def _run_with_bars(job: "Job", prefect: bool) -> "Run":
    from flows.cli.display import Understanding, progress_bars
    from flows.faults import has_lasting_server, tracked
    from flows.server import prefect_server

    _quieten_prefect()
    with tracked(job) as run, prefect_server() if prefect else nullcontext() as ready, progress_bars() as bars:
        bars("start", 0, 1)
        from flows.launch import run_flow

        if prefect:
            for module in ("flows.through_prefect", "data_contracts.expectations"):
                import_module(module)  # slow to load, so it is done while any server starts
        gc.freeze()
        collect_garbage_seldom()
        gc.enable()
        try:
            embedded = bool(ready and ready())
        except ServiceError as error:
            if has_lasting_server():
                raise
            warn(f"The run goes on without Prefect, to the same result. {error}")
            prefect = embedded = False
        bars("start", 1, 1)
        run_flow(job, run, prefect=prefect, embedded=embedded, watcher=bars, listener=Understanding(job.out))
    return run


@job_process()
def demo(
    out: Annotated[Path, Option(help="Output folder.")] = Path("demo"),
    prefect: Prefect = True,
    language: Language = None,
) -> None:
    """Run the whole job offline, on a generated town."""
    from flows.cli.display import say
    from roadcore.synthetic_town import write_demo

    say("The town is synthetic: its figures say nothing about accuracy.")
    execute(make_job(write_demo(out, rights_of_way=True), None, {"language": language}), prefect)


@job_process()
def run(
    config: Config = None,
    imagery: Imagery = None,
    osm: Osm = None,
    areas: Areas = None,
    out: Out = None,
    bbox: Bbox = None,
    table: Table = None,
    urban_extent: UrbanExtent = None,
    water: Water = None,
    map_extent: MapExtent = None,
    title: Title = None,
    pixel_size: PixelSize = None,
    crs: Crs = None,
    bands: Annotated[str | None, Option(help="Band order, such as blue,green,red,nir.")] = None,
    imagery_date: Annotated[str | None, Option(help="When the imagery was taken, such as 2025-06-03.")] = None,
    dates: Annotated[str | None, Option(help="STAC search period, such as 2020/2023.")] = None,
    model: Annotated[Path | None, Option(help="A model from `roadcore train`, or an ONNX road model.")] = None,
    adapt: Annotated[bool | None, Option(help="Fine-tune on the OSM first. On by default.")] = None,
    readapt: Annotated[bool, Option("--readapt", help="Adapt afresh, not reusing an earlier run's model.")] = False,
    dask: Annotated[str | None, Option(help="Address of a Dask scheduler to work on.")] = None,
    buildings: Buildings = None,
    population: Population = None,
    parcels: Parcels = None,
    towns: Towns = None,
    open_space: OpenSpace = None,
    published_cities: PublishedCities = None,
    second_map: SecondMap = None,
    sets: Sets = None,
    prefect: Prefect = True,
    language: Language = None,
) -> None:
    """From imagery and OSM to streets, widths, proposed changes and indicators."""
    values = run_settings(locals())
    with _starting(config, sets, values):
        job = make_job(config, sets, values)
    execute(job, prefect)


@job_process()
def indicators(
    config: Config = None,
    roads: Annotated[str | None, Option("--roads", "--osm", help=ROADS_HELP)] = None,
    areas: Areas = None,
    out: Out = None,
    bbox: Bbox = None,
    table: Table = None,
    urban_extent: UrbanExtent = None,
    water: Water = None,
    map_extent: MapExtent = None,
    title: Title = None,
    buildings: Buildings = None,
    population: Population = None,
    parcels: Parcels = None,
    towns: Towns = None,
    open_space: OpenSpace = None,
    published_cities: PublishedCities = None,
    second_map: SecondMap = None,
    sets: Sets = None,
    prefect: Annotated[
        bool | None, Option(help="Run through Prefect. By default, only if PREFECT_API_URL names a server.")
    ] = None,
    language: Language = None,
) -> None:
    """CPI street indicators from OSM or any file of lines, with no imagery."""
    if not (roads or config):
        raise InputError("There are no roads to count. Give --roads.")
    flags = locals()
    values = {"osm": roads} | {name: flags[name] for name in _GROUND_FLAGS}
    with _starting(config, sets, values):
        job = make_job(config, sets, values).model_copy(update={"imagery": None, "mask": None})
        if not job.osm:
            raise InputError(f"{config} names no roads. Give --roads.")
    # A server of our own would take longer to start than a town takes to count, and nobody could look at it.
    execute(job, bool(os.environ.get("PREFECT_API_URL")) if prefect is None else prefect)


@job_process()
def vectorize(
    mask: Annotated[Path, Argument(help="A road mask or probability raster, a folder of them, or a TOML file.")],
    out: Out = None,
    osm: Osm = None,
    areas: Areas = None,
    pixel_size: PixelSize = None,
    crs: Crs = None,
    urban_extent: UrbanExtent = None,
    buildings: Buildings = None,
    population: Population = None,
    parcels: Parcels = None,
    open_space: OpenSpace = None,
    sets: Sets = None,
    prefect: Prefect = True,
    language: Language = None,
) -> None:
    """Streets, widths and surface from a mask made by any other model."""
    config = mask if mask.suffix.lower() == ".toml" else None
    values = {
        "mask": None if config else mask,
        "out": out,
        "osm": osm,
        "areas": areas,
        "buildings": buildings,
        "population": population,
        "parcels": parcels,
        "open_space": open_space,
        "urban_extent": urban_extent,
        "language": language,
        "rasters.pixel_size_m": pixel_size,
        "rasters.crs": crs,
    }
    with _starting(config, sets, values):
        job = make_job(config, sets, values)
    execute(job, prefect)


def samples(
    config: Config = None,
    imagery: Imagery = None,
    osm: Osm = None,
    out: Out = None,
    areas: Areas = None,
    bbox: Bbox = None,
    tile_px: Annotated[int, Option(min=64, max=4096, help="Side of a sample.")] = 512,
    texture: Annotated[bool, Option(help="Align by texture alone, with no kerb model.")] = False,
    sets: Sets = None,
) -> None:
    """Write image and label tiles for training, from imagery and OSM aligned to it."""
    from flows.cli.display import say
    from flows.launch import make_samples

    job = make_job(config, sets, {"imagery": imagery, "osm": osm, "out": out, "areas": areas, "bbox": bbox})
    count = make_samples(job, tile_px, "texture" if texture else "kerbs")
    say(f"Wrote {count} samples. Train on them with: roadcore train {job.out} --out model.safetensors")


def measure(
    roads: Annotated[str, Option(help="Your own layer of lines, in any format and CRS.")],
    imagery: Annotated[str, Option(help="A file, folder, URL, tile template, stac:URL, naip or openaerialmap.")],
    out: Annotated[Path, Option(help="The layer to write: .gpkg, .geojson, .shp, .fgb or .parquet.")],
    by: Annotated[
        list[str] | None, Option(help="A column by which the workbook sums up. By default, each with few values.")
    ] = None,
    areas: Annotated[str | None, Option(help="A file of polygons, by which it also sums up.")] = None,
    sets: Sets = None,
) -> None:
    """Give a layer of lines back as it is, with each row's measured width, and a workbook beside it."""
    from flows.cli.display import progress_bars, say, show_table, telling_notes
    from flows.measure import measure_layer
    from roadcore.config import parse_assignments

    options = {"imagery": imagery, "areas": areas} | parse_assignments(sets or [])
    with telling_notes(), progress_bars() as bars:
        total = measure_layer(roads, out, options, by or (), bars)
    show_table(["Figure", "Value"], list(total.iloc[0, 1:].items()), 2)
    say(f"Wrote {out} and {out.with_suffix('.xlsx')}")


def schedule(
    config: Annotated[Path, Argument(help="The job's TOML file. It is read afresh for each run.")],
    cron: Annotated[str, Option(help='When to update the map, such as "0 3 * * 1".')],
    report_cron: Annotated[str | None, Option(help="When to write the latest report to reports/.")] = None,
    timezone: Annotated[str, Option(help="Time zone of the schedules.")] = "UTC",
    port: Annotated[int, Option(min=0, max=65535, help="Port of the Prefect server that is started.")] = 4200,
) -> None:
    """Serve the map update and reporting flows on a schedule, until interrupted."""
    from flows.cli.display import say
    from flows.server import prefect_server

    job = make_job(config, None, {})
    with prefect_server(job.out / "prefect" / "prefect.db", port) as ready:
        from flows.schedule import serve_flows
        from roadcore.links import Link

        ready()
        page = Link(os.environ["PREFECT_API_URL"]).removesuffix("/api")
        say(f"Serving {config} at {cron} ({timezone}). Prefect: {page}")
        serve_flows(config, job, cron, report_cron, timezone)


def check(**flags: Any) -> None:
    """Say in seconds how a job's inputs are understood, with its area and any download's size. It runs nothing.

    Give it the arguments of `run`, `indicators` or `vectorize`.
    """
    from flows.check import check_job
    from flows.cli.display import say, telling_notes

    config: Path | None = flags["config"]
    values = run_settings(flags)
    if config and (config.is_dir() or config.suffix.lower() in _RASTERS):  # as `vectorize` takes its mask
        config, values["mask"] = None, config
    values["out"] = Path("out")  # a job must name one, though nothing is written there
    job = make_job(config, flags["sets"], values)
    with telling_notes():
        check_job(job)
    say(f"The inputs can be read, and the job is within its limits. Start it with `roadcore {job.kind}`.")


_FLAGS = dict(inspect.signature(run).parameters)
_FLAGS["osm"] = _FLAGS["osm"].replace(annotation=Annotated[str | None, Option("--osm", "--roads", help=ROADS_HELP)])
check.__signature__ = inspect.Signature(list(_FLAGS.values()))  # type: ignore[attr-defined]
check.__annotations__ = {name: flag.annotation for name, flag in _FLAGS.items()}
