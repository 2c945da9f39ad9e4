"""Every setting and its default. Lengths are in metres."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WrapValidator,
    model_validator,
)

from roadcore.dates import imagery_date
from roadcore.links import HIDDEN, Link

Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Precision = Literal["auto", "float32", "bfloat16"]


def _as_link(value: Any, validate: Callable[[Any], str]) -> Link:
    return value if isinstance(value, Link) else Link(validate(value))


def _as_webhook(url: Link) -> Link:
    if not url.whole.startswith(("http://", "https://")):
        raise ValueError("It must begin with http:// or https://")
    return Link(url, shown=HIDDEN)


Source = Annotated[str, WrapValidator(_as_link), PlainSerializer(str, when_used="json")]
"""A path or a URL, held as a `Link`."""
Webhook = Annotated[Source, AfterValidator(_as_webhook)]
"""A URL that is a secret as a whole."""

STREETS = (
    "motorway", "trunk", "primary", "secondary", "tertiary", "unclassified", "residential", "living_street", "road",
)  # fmt: skip
LANES = ("service", "pedestrian", "track", "footway", "path", "steps")
"""The classes that are a settlement's streets where it has no others."""
WITH_LANES = "with_lanes"
EXTENT_WORDS: dict[str, Literal["centre", "cluster"] | None] = {
    "centre": "centre", "center": "centre", "cluster": "cluster", "none": None,
}  # fmt: skip
"""What `urban_extent` may be in place of a file, and the class of the Degree of Urbanisation that each draws."""


def _as_list(value: Any) -> Any:
    """Take one value, or several with commas between, for a list."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return [value] if isinstance(value, int | float) else value


def _spelt_out(classes: Any) -> Any:
    """Put its classes in the place of the named set, so that a run stores what it counted."""
    classes = _as_list(classes)
    if isinstance(classes, list | tuple) and WITH_LANES in classes:
        return [*STREETS, *LANES, *(name for name in classes if name not in (WITH_LANES, *STREETS, *LANES))]
    return classes


class Section(BaseModel):
    """A frozen group of settings that refuses unknown names."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, allow_inf_nan=False)


class Rasters(Section):
    """What an image does not say about itself."""

    pixel_size_m: Positive | None = None
    """Ground size of a pixel, for a picture with no georeference."""
    crs: str | None = None
    """CRS of an image that has a world file but names no CRS."""
    bands: str | None = None
    """Band order, such as `blue,green,red,nir`. Other names: `gray`, `alpha`, `other`."""
    date: str | None = None
    """When the imagery was taken: a year, a month or a day, such as `2025-06-03`, or a range, such as `2019/2021`."""
    licence: str | None = None
    """The imagery's credit and terms. They travel with every output."""
    invert_mask: bool = False
    """In a mask, roads are the dark pixels."""
    road_values: Annotated[tuple[int | Literal["nonzero"], ...], BeforeValidator(_as_list)] | None = None
    """In a mask of classes or ids, the values that are road, such as `[2, 3]`, or `nonzero` for all but 0."""
    road_colour: Annotated[str, Field(pattern=r"^#?[0-9a-fA-F]{6}$")] | None = None
    """In a mask of colours, that of the roads, such as `#804080`."""
    road_band: Annotated[int, Field(ge=1)] | None = None
    """In a mask with a band for each class, the number of the roads' band, from 1."""
    ignore_value: float | None = None
    """In a mask, the value of pixels that have no label. Their ground is not covered."""
    mask_scale: Positive | None = None
    """In a mask of probabilities, the value that means a certain road, such as 1, 100 or 255."""

    @property
    def iso_date(self) -> str | None:
        """The `date` in ISO 8601."""
        return imagery_date(self.date) if self.date else None


class Fetching(Section):
    """Remote sources."""

    dates: str | None = None
    """STAC search period, such as `2020/2023`."""
    collection: str | None = None
    """STAC collection."""
    asset: str | None = None
    """STAC asset key. By default the colour image is found from roles and bands."""
    zoom: Annotated[int, Field(ge=10, le=22)] | None = None
    """Tile zoom level. By default the first with pixels of 0.6 m or finer."""
    overpass_url: Source = "https://overpass-api.de/api/interpreter"
    """Overpass endpoint."""
    osm_date: str | None = None
    """Ask Overpass for the map as it stood on this day, from 2012-09-12 on."""
    s3_endpoint: Source | None = None
    """The server for `s3://` imagery, if it is not Amazon's. Requests are never signed."""
    admin_level: Annotated[int, Field(ge=2, le=12)] | None = None
    """With `areas = "relation:ID"`, use its subdivisions at this level."""
    max_age_hours: NonNegative = 12
    """How long a search or an Overpass answer is reused."""
    tile_max_age_days: NonNegative = 30
    """How long a map tile is reused."""
    retries: Annotated[int, Field(ge=0, le=10)] = 3
    """Further tries after a failed request."""
    backoff_s: NonNegative = 2
    """First wait between tries. It doubles each time; after status 429 it is 15 times as long."""
    scheduled_waits_s: tuple[NonNegative, ...] = (60, 300, 900, 1800)
    """In a scheduled run, a fetch that still fails starts again after each of these waits."""
    timeout_s: Positive = 200
    """Longest wait for an answer."""
    requests_per_s: Positive = 8
    """Rate limit for each service."""
    allowed_hosts: Annotated[tuple[str, ...], BeforeValidator(_as_list)] | None = None
    """The only hosts that may be asked, also by way of a redirect or a catalogue. By default, any."""


class Limits(Section):
    """Sizes beyond which a job is refused before any download."""

    area_km2: Positive = 2500
    """Most ground in one run: the part of the areas that the imagery, the mask or the map covers."""
    mask_megapixels: Positive = 5000
    """Most pixels of a mask, which is worked at its own resolution."""
    segment_km: Positive = 50
    """Longest step between two vertices of a mapped line. A longer one is taken for a stray vertex."""
    map_tiles: Annotated[int, Field(gt=0)] = 20_000
    """Most XYZ or TMS tiles."""
    stac_items: Annotated[int, Field(gt=0)] = 1000
    """Most STAC items looked at."""
    overpass_km2: Positive = 1000
    """Most ground asked of Overpass. Use an extract beyond it."""


class Compute(Section):
    """Where the work runs."""

    tile_px: Annotated[int, Field(ge=64, le=4096, multiple_of=16)] = 1024
    """Side of a tile. A block, which is the unit of the later stages, is two tiles each way."""
    workers: Annotated[int, Field(gt=0)] | None = None
    """Blocks at once on this machine. By default one for each core, up to 8."""
    device: Annotated[str, Field(pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")] = "auto"
    """Where the networks run: `cpu`, `cuda`, `cuda:N` or Apple's `mps`. `auto` takes a GPU if there is one."""
    dask_address: Source | None = None
    """A Dask scheduler whose workers see the imagery and the output folder at the same paths."""


class Segmentation(Section):
    """From pixels to road probability."""

    method: Literal["network", "region_merging", "patch"] = "network"
    """`region_merging` needs no model. `patch` learns from the run's OSM."""
    model: Path | None = None
    """A model from `roadcore train`, or an ONNX road model, in place of the shipped one."""
    passes: Literal[1, 2, 4, 8] = 1
    """Average over this many turns and flips of each tile."""
    look_again: bool | None = None
    """Look three more times at a tile that the model is unsure of. By default only the shipped model does."""
    precision: Precision = "auto"
    """`auto` takes 8-bit weights on a processor, which is the fastest. `float32` is the same on every machine."""
    model_pixel_m: Annotated[float, Field(ge=0.1, le=3)] | None = None
    """For an ONNX model: the pixel size that it was trained on."""
    mean: tuple[float, float, float] | None = None
    """For an ONNX model: what is taken from red, green and blue, once they are on a scale of 0 to 1."""
    std: tuple[Positive, Positive, Positive] | None = None
    """For an ONNX model: what they are then divided by."""
    output: Literal["probability", "logits"] = "probability"
    """For an ONNX model: what it gives."""
    road_class: Annotated[int, Field(ge=0)] | None = None
    """For an ONNX model of several classes: the road's number, from 0."""

    @property
    def looks_again(self) -> bool:
        """Whether an unsure tile is looked at again."""
        return self.model is None if self.look_again is None else self.look_again

    @property
    def is_shipped(self) -> bool:
        """Whether this is the shipped model, used in the way that its confidence was measured."""
        return self.method == "network" and self.model is None and self.looks_again

    @property
    def is_onnx(self) -> bool:
        """Whether the model is an ONNX file."""
        return self.model is not None and self.model.suffix.lower() == ".onnx"


class Adaptation(Section):
    """Fine-tuning on the run's own OSM."""

    enabled: bool = True
    """Adapt whenever there is OSM."""
    steps: Annotated[int, Field(gt=0)] = 600
    """Most training steps. They alone decide, so the same inputs give the same model."""
    budget_s: Positive | None = None
    """Allow only the steps that a laptop takes in about this time: 4 a second."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Another seed draws other crops."""
    again: bool = False
    """Adapt afresh, even if the model from an earlier run could be used."""

    @property
    def most_steps(self) -> int:
        """The steps that both limits allow."""
        return min(self.steps, round(4 * self.budget_s)) if self.budget_s else self.steps


class Centerline(Section):
    """From probability to lines."""

    method: Literal["fast_marching", "thinning"] = "fast_marching"
    """How lines are placed between junctions."""
    threshold: Annotated[float, Field(gt=0, lt=1)] = 0.55
    """Probability from which a pixel is road."""
    stub_m: NonNegative = 8
    """Dead ends shorter than this, or than their road is wide, are removed."""
    hole_m2: NonNegative = 30
    """Smaller holes in the road are filled."""


class Gaps(Section):
    """Joining broken roads."""

    method: Literal["auto", "tensor_voting", "geodesic", "completion", "none"] = "auto"
    """`auto` is `tensor_voting` that crosses no bare ground. On a mask it closes only hairline gaps."""
    reach_m: Positive = 70
    """Longest join."""
    evidence: Share = 0.7
    """Support that a geodesic join needs from the image."""


class Filters(Section):
    """Removing false roads."""

    island_m: NonNegative = 40
    """Detected pieces shorter than this that join nothing are removed."""
    confidence: Share = 0.8
    """Detected dead ends and islands below this mean probability are removed."""
    cover: bool = True
    """Where there is infrared, remove doubtful dead ends that lie in vegetation or shadow."""
    sun_azimuth_deg: Annotated[float, Field(ge=0, le=360)] | None = None
    """Direction of the sun from north. With it, or with STAC's, roofs are removed by their shadows."""
    car_parks: bool = True
    """Remove the aisles of car parks, and dense meshes of short doubtful lines."""
    cloud: bool = True
    """Find thick cloud, and count the ground under it as not covered."""


class Width(Section):
    """Carriageway width."""

    method: Literal["blend", "cross_section", "distance_field", "self_similarity", "ring_descriptor"] = "blend"
    """`vectorize` always uses `distance_field`."""
    precision: Precision = "auto"
    """For the network that finds kerbs. `auto` is `float32`."""
    lane_m: Positive = 3.3
    """Width of a lane, where `lanes` stands in for a measurement."""
    survey: Path | None = None
    """Points or lines with a `width_m` column, to calibrate to."""
    right_of_way: Path | None = None
    """Points or lines with a `right_of_way_m` column: the whole width between the plots, where it is known."""


class Changes(Section):
    """Proposed map changes."""

    align: bool = True
    """Move OSM by its offset from the imagery."""
    match_m: Positive = 7
    """A line this near a mapped road, or on its surface, is that road."""
    shortest_m: Positive = 25
    """Shortest change worth proposing."""
    propose_from: Share = 0.3
    """Least confidence of a proposal."""
    count_from: Share = 0.55
    """Least confidence at which an unreviewed new road enters `streets` and the indicators."""


class Indicators(Section):
    """Counting rules and CPI benchmarks."""

    street_classes: Annotated[tuple[str, ...], BeforeValidator(_spelt_out)] = STREETS
    """The `highway` values that are streets, with their `_link` roads. `with_lanes` adds alleys, paths and tracks."""
    access_lanes: bool = True
    """Also count the alleys, paths and tracks that are the only access to buildings or people."""
    snap_m: Annotated[float, Field(ge=0, le=20)] | None = None
    """Lines with no topology meet if they miss by this much. By default 2 to 6, as careless as the file is."""
    merge_m: NonNegative = 12
    """Junction nodes this near along a street are one intersection. 0 also counts the ends of turning lanes."""
    merge_roundabouts: bool = True
    """A roundabout is one intersection."""
    slip_m: NonNegative = 60
    """A turning lane up to this long belongs to the intersection that it bypasses. 0 counts its ends, and islands'."""
    divided_m: NonNegative = 30
    """Carriageways and side lanes this near are one road; those of one name, up to twice as far. 0 counts each."""
    definition: Literal["streets", "un_habitat"] = "un_habitat"
    """Land allocated takes in passages, cycle paths, tramways, medians and islands. `streets` leaves them out."""
    sidewalk_m: NonNegative = 2
    """Allowance on each side for sidewalks and verges, in land allocated to streets."""
    grid_m: NonNegative = 500
    """Cell size of the regular grid. 0 for none."""
    width_classes_m: tuple[Positive, ...] = (5, 10, 20)
    """Limits between width classes."""
    least_coverage: Share = 0.5
    """Areas with less coverage are marked and not ranked."""
    intersection_target: Positive = 100
    """Intersections per km² that score 100."""
    street_target: Positive = 20
    """Km per km² that score 100."""
    street_floor: NonNegative = 0
    """Km per km² that score 0. With 10, and a `land_range_pct` of `[0, 30]`, the scores are the 2018 edition's."""
    land_range_pct: tuple[NonNegative, Positive] = (6, 36)
    """Land allocated to streets that scores 0 and 100."""
    population_target: Positive = 15_000
    """People per km² that score 100."""
    economic_target: Positive = 857.37
    """Million PPP dollars per km² that score 100."""

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        if self.street_floor >= self.street_target or self.land_range_pct[0] >= self.land_range_pct[1]:
            raise ValueError("street_floor must be under street_target, and land_range_pct must rise")
        return self


class Settlements(Section):
    """The least size of a town, for `--towns`."""

    least_people: Positive = 5000
    """With a population raster, the people in an urban cluster."""
    least_buildings: Annotated[int, Field(gt=0)] = 500
    """Without one, the buildings that stand together."""


class Columns(Section):
    """Columns of the areas, of a joined table and of other vector files. Usual names are found without these."""

    id: str | None = None
    """Identifier of an area."""
    name: str | None = None
    """Name of an area."""
    population: str | None = None
    """Number of people."""
    gdp: str | None = None
    """GDP, in million PPP dollars."""
    population_band: Annotated[str, BeforeValidator(str)] | None = None
    """The band of `population`, by its name or its number, or the column of a grid, that holds all of the people."""
    population_unit: Literal["cell", "ha", "km2"] | None = None
    """What the people of `population` are counted per. By default, what its names say, or else the cell."""
    table_key: str | None = None
    """Column of the table that holds the areas' ids or names."""
    road_class: str | None = None
    """Column of a file of lines that holds each road's class."""
    classes: dict[str, str] | None = None
    """The `highway` value that each such class stands for, such as `{Local = "residential", Trail = "path"}`."""
    road_name: str | None = None
    """Column of a file of lines that holds each road's name."""
    road_id: str | None = None
    """Column of a file of lines that holds each line's id."""
    oneway: str | None = None
    """Column of a file of lines that marks one-way roads."""
    level: str | None = None
    """Column of a file of lines that holds each road's level: 0 on the ground, more above it, less below."""
    seed_group: str | None = None
    """Column of a file of seeds that tells which road each point is on."""
    survey_width: str | None = None
    """Column of `width.survey` that holds the widths."""
    right_of_way: str | None = None
    """Column of `width.right_of_way` that holds the widths."""
    width_unit: Literal["m", "ft"] | None = None
    """Unit of those widths and of a city's lines' `width`, where neither the column's name nor the cell gives one."""
    layer: str | None = None
    """Layer of the areas file."""
    crs: str | None = None
    """CRS of a vector file that names none."""
    decimal: Literal[".", ","] | None = None
    """Decimal mark of the table, where its numbers leave it in doubt."""
    encoding: str | None = None
    """Code page of a table, a shapefile or a GeoJSON file that is not Unicode."""


class Publishing(Section):
    """Holding back and pruning runs."""

    drift: NonNegative = 0.25
    """Hold a run when a density moves by more than this share since the last one. 0 never holds."""
    keep_runs: Annotated[int, Field(ge=0)] = 30
    """Keep this many published runs, as many others, and as many reports. 0 keeps all."""
    cache_days: NonNegative = 45
    """Remove cached work unused for this long."""
    cache_gb: NonNegative = 20
    """Remove the least recently used work beyond this size. What the last run used is always kept."""
    notify_block: str | None = None
    """Prefect notification block for failures and holds, such as `slack-webhook/gis`."""
    notify_url: Webhook | None = None
    """A webhook that failures and holds are posted to as JSON. It needs no Prefect server."""


class SourceSettings(Section):
    """The sections that say how sources are fetched and laid on a grid."""

    rasters: Rasters = Rasters()
    fetching: Fetching = Fetching()
    limits: Limits = Limits()
    compute: Compute = Compute()


class Settings(SourceSettings):
    """All settings, frozen, with a section for each stage. `roadcore settings` prints their defaults and meanings."""

    segmentation: Segmentation = Segmentation()
    adaptation: Adaptation = Adaptation()
    centerline: Centerline = Centerline()
    gaps: Gaps = Gaps()
    filters: Filters = Filters()
    width: Width = Width()
    changes: Changes = Changes()
    indicators: Indicators = Indicators()
    settlements: Settlements = Settlements()
    columns: Columns = Columns()
    publishing: Publishing = Publishing()
