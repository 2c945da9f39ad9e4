"""An audit's plots as they lie on one run: drawing them, and telling which are checked and which are out of date."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal, cast

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.audit.audits import NO_IMAGERY, STORE, Audit, Cell, Check, Draw, Sample, extend_audit
from roadcore.audit.sampling import SettlementHints, cell_weights, drawing_order, lattice_cells, plot_side_m
from roadcore.errors import InputError
from roadcore.geo import WGS84, Grid, polygons_only, project
from roadcore.notes import warn
from roadcore.review.current import network_through, stored_layer
from roadcore.review.history import Correction, History, lines_of, read_history, signed
from roadcore.settings import Rasters, SourceSettings
from roadcore.sources.http import Downloads
from roadcore.sources.imagery.inspection import read_header
from roadcore.sources.imagery.resolve import resolve_imagery
from roadcore.sources.imagery.scene import Scene
from roadcore.store.files import digest, replacing
from roadcore.store.layers import read_settlement
from roadcore.store.records import Signed
from roadcore.store.runs import Run, list_runs
from roadcore.text import counted, folded, listed
from roadcore.translation import N_

AROUND_M = 80.0
"""Streets this near a plot are recorded with it, as they decide what is one junction and what is one divided road."""
_GROWN = 0.02
"""Ground that is larger by this share than when it was sampled or checked is no longer the same ground."""
_EDITED_M = 10.0
State = Literal["to check", "checked", "can't tell", "out of date"]
FOLDER = "audit_imagery"
_FINEST_M = 0.3
_MOSTLY = 0.5


@dataclass(frozen=True)
class Plot:
    """A drawn cell, numbered from 1, with its part of the run's ground and the newest check of it."""

    number: int
    place: tuple[int, int]
    shape: BaseGeometry
    check: Check | None
    outdated_by: str | None
    """What has changed since the check, if anything has."""

    @cached_property
    def record(self) -> str:
        """The check as JSON, by which what was counted of it can be looked up."""
        return self.check.model_dump_json() if self.check else ""

    @property
    def has_sound_check(self) -> bool:
        """Whether it is checked, against something that could be seen, by somebody who said so."""
        return self.state == "checked" and not (self.check and (self.check.is_blind or self.check.is_unticked))

    @property
    def state(self) -> State:
        """Where the plot stands."""
        if self.check is None:
            return "to check"
        if self.outdated_by:
            return "out of date"
        return "checked" if self.check.status == "checked" else "can't tell"


def ground_cells(run: Run, sample: Sample, area_id: str | None = None) -> gpd.GeoDataFrame:
    """Return the cells of a run's ground or of one area, with the `weight` that each had in the sample.

    `unsampled_m2` is ground that the sample did not know of.
    """
    cells = lattice_on(run, sample.crs, sample.side_m, area_id)
    known = {(cell.column, cell.row): cell for cell in sample.cells}
    then_m2, weight = (
        np.array([known[place][2:] if place in known else (0, 0) for place in cells.index]).reshape(-1, 2).T
    )
    weight_per_m2 = sum(cell.weight for cell in sample.cells) / sum(cell.area_m2 for cell in sample.cells)
    return cells.assign(
        weight=np.where(weight > 0, weight, weight_per_m2 * cells.area), unsampled_m2=(cells.area - then_m2).clip(0)
    )


def has_grown(cells: gpd.GeoDataFrame) -> bool:
    """Tell whether `ground_cells` reach well beyond their sample."""
    return bool(cells["unsampled_m2"].sum() > _GROWN * cells.area.sum())


def extent_of(run: Run, area_id: str | None = None) -> BaseGeometry:
    """Return the covered part of all the areas, or of one."""
    areas = stored_layer(run, "areas")
    shared = (
        areas[(areas["area_id"] == area_id) | (area_id is None)].union_all()
        & stored_layer(run, "covered").geometry.iloc[0]
    )
    return cast(BaseGeometry, polygons_only(np.array([shared]))[0])


@lru_cache(maxsize=256)
def lattice_on(run: Run, lattice_crs: str, side_m: float, area_id: str | None = None) -> gpd.GeoDataFrame:
    """Return the cells of a lattice that lie on the ground that a run's total is for, or an area's figures."""
    return lattice_cells(extent_of(run, area_id), run.manifest["crs"], lattice_crs, side_m)


@lru_cache(maxsize=2)
def settlement_of(run: Run) -> SettlementHints:
    """Return what a run knows of where people live."""
    has_own_buildings = not run.manifest["settings"].get("buildings")
    return SettlementHints(
        read_settlement(run.path), has_own_buildings, has_imagery=run.manifest["kind"] != "indicators"
    )


def new_sample(run: Run, seed: int, by: Signed, earlier: Sample | None = None) -> Sample:
    """Put all of a run's ground in order. An `earlier` sample's lattice is kept, so that its checks still serve."""
    crs, side_m = (earlier.crs, earlier.side_m) if earlier else (run.manifest["crs"], plot_side_m(extent_of(run)))
    cells, through = lattice_on(run, crs, side_m), read_history(run.out).last
    weights, areas_m2 = (
        cell_weights(cells, network_through(run, through).lines, settlement_of(run)),
        cells.area.to_numpy(),
    )
    order = drawing_order(cells, weights, seed)
    in_order = tuple(Cell._make([*cells.index[cell], round(areas_m2[cell], 1), weights[cell]]) for cell in order)
    return Sample(crs=crs, side_m=side_m, seed=seed, through=through, cells=in_order, **by.model_dump())


def draw_plots(
    run: Run, count: int, seed: int | None = None, by: Signed | None = None, areas: Sequence[str] = ()
) -> None:
    """Add so many plots to the audit of a run's output folder: over all its ground, or in each of some areas.

    An area is named by its id or its name. On ground that has grown, the sample starts afresh.
    """
    if count < 1 or (seed or 0) < 0:
        raise InputError("--plots must be 1 or more, and --seed 0 or more. Thirty plots are a good start.")
    signature = by or signed()
    area_ids: list[str | None] = [_area_id(run, name) for name in areas]

    def additions(audit: Audit) -> Audit:
        sample = audit.samples[-1] if audit.samples else None
        fresh: tuple[Sample, ...] = ()
        if sample is None or has_grown(ground_cells(run, sample)):
            if sample:
                warn("The area has grown, so the sample starts afresh. A plot that is drawn again keeps its check.")
            sample = new_sample(run, seed or 0, signature, sample)
            fresh = (sample,)
        elif seed not in (None, sample.seed):
            warn(f"The sample goes on with its first seed, {sample.seed}, which keeps the plots evenly spread.")
        so_far = Audit(samples=audit.samples + fresh, draws=audit.draws)
        return Audit(
            samples=fresh, draws=tuple(_draw(run, so_far, count, area, signature) for area in area_ids or [None])
        )

    extend_audit(run.out, additions)


def _draw(run: Run, audit: Audit, count: int, area_id: str | None, by: Signed) -> Draw:
    """Go on down the sample's order until it has given so many new plots on the ground of an area, or on all."""
    sample = audit.samples[-1]
    on_ground, places = lattice_on(run, sample.crs, sample.side_m, area_id).index, [cell[:2] for cell in sample.cells]
    numbers = np.arange(1, len(places) + 1)
    left = numbers[(numbers > drawn_depths(audit, places)) & (on_ground.get_indexer(places) >= 0)]  # type: ignore[arg-type]
    if len(left) < count:
        warn(f"The area had room for only {counted(len(left), 'more plot')}. The plots now cover all of it.")
    return Draw(
        plots=int(left[count - 1]) if len(left) > count else len(places),
        sample=len(audit.samples) - 1,
        places=None if area_id is None else tuple((int(column), int(row)) for column, row in on_ground),
        **by.model_dump(),
    )


def _area_id(run: Run, name: str) -> str:
    areas = stored_layer(run, "areas")
    areas = areas[areas["street_density"].notna()]
    found = areas[areas["area_id"] == name]
    found = found if len(found) else areas[areas["name"].map(folded) == folded(name)]
    if len(found) > 1:
        raise InputError(f"Several areas are called {name}. Give one of their ids: {listed(found['area_id'])}.")
    if found.empty:
        raise InputError(f"No area with figures is called {name}. The run has {listed(areas['name'], 20)}.")
    return str(found["area_id"].iloc[0])


def drawn_depths(audit: Audit, places: Iterable[tuple[int, int]], reached: Sequence[int] | None = None) -> Array:
    """Return, for each of some cells, how far down the sample's order the draws for its ground have gone.

    A cell is a plot if its number is within that depth, and its chance is in step with it. Given the numbers of the
    plots that were `reached`, each draw goes only as far as the last of those that it gave.
    """
    places = list(places)
    depths = np.zeros(len(places), int)
    for draw in audit.current_draws():
        own, depth = None if draw.places is None else set(draw.places), draw.plots
        if reached is not None:
            cells = audit.samples[-1].cells
            depth = max((n for n in reached if n <= depth and (own is None or cells[n - 1][:2] in own)), default=0)
        depths = np.maximum(depths, depth * np.array([own is None or place in own for place in places], int))
    return depths


def current_plots(run: Run) -> list[Plot]:
    """Return the drawn plots that lie on a run's ground, in order."""
    audit, history = STORE.read(run.out), read_history(run.out)
    if not audit.draws:
        return []
    sample = audit.samples[-1]
    checks = {(check.column, check.row): check for check in audit.standing().values()}
    shapes, places = lattice_on(run, sample.crs, sample.side_m).geometry.to_dict(), [cell[:2] for cell in sample.cells]
    plots = []
    for number, (place, depth) in enumerate(zip(places, drawn_depths(audit, places), strict=True), 1):
        if number <= depth and place in shapes:
            check, shape = checks.get(place), shapes[place]
            plots.append(Plot(number, place, shape, check, _change(run, check, shape, history) if check else None))
    return plots


def drawn_plots(run: Run) -> list[Plot]:
    """Return the `current_plots`, and refuse to go on if there are none."""
    if not (plots := current_plots(run)):
        raise InputError(f"No plots have been drawn in this area. Draw them first: roadcore audit {run.out} --plots 30")
    return plots


def plots_in(run: Run, plots: Sequence[Plot], area_id: str) -> list[Plot]:
    """Return the plots that reach into an area, cut to it."""
    sample = STORE.read(run.out).samples[-1]
    shapes = lattice_on(run, sample.crs, sample.side_m, area_id).geometry.to_dict()
    return [replace(plot, shape=shapes[plot.place]) for plot in plots if plot.place in shapes]


def plot_name(place: tuple[int, int]) -> str:
    """Return the name by which a correction or a file refers to a plot, whichever sample it is in."""
    return f"plot_{place[0]}_{place[1]}"


def _change(run: Run, check: Check, shape: BaseGeometry, history: History) -> str | None:
    if check.imagery != imagery_under(run, shape):
        return (
            N_("the map is of another year") if run.manifest["kind"] == "indicators" else N_("the imagery has changed")
        )
    if shape.area > (1 + _GROWN) * check.area_m2 + 1:
        return N_("the covered area has grown")
    if set(check.street_classes) != set(run.rules.street_classes):
        return N_("other classes now count as streets")
    if check.status == "checked" and _map_has_moved_on(run, check, shape):
        return N_("the map has changed under it")
    if check.file is None and check.status == "checked":
        later = history.changed_since(check.through)
        own = (None, plot_name((check.column, check.row)))
        edits = [lines_of(action) for action in later if not isinstance(action, Correction) or action.plot in own]
        inside = shapely.intersection(project(np.array(edits, object), WGS84, run.manifest["crs"]), shape)
        if shapely.length(inside).max(initial=0) > _EDITED_M:
            return N_("its streets have been corrected since")
    return None


def _map_has_moved_on(run: Run, check: Check, shape: BaseGeometry) -> bool:
    """Tell whether a map with no imagery has changed on a plot, and away from what was found there.

    Then the ground may have changed. A map that has only caught up with the check leaves it standing.
    """
    now_m = mapped_on(run, shape)
    then_m = _mapped_when_checked(run, check, shape) if check.mapped_m is None else check.mapped_m
    if now_m is None or (then_m is not None and abs(now_m - then_m) <= _EDITED_M):
        return False
    lines = np.array([shapely.LineString(line.coordinates) for line in check.lines], object)
    found_m = shapely.length(shapely.intersection(project(lines, WGS84, run.manifest["crs"]), shape)).sum()
    return bool(abs(now_m - found_m) > (0 if then_m is None else abs(then_m - found_m)) + _EDITED_M)


def _mapped_when_checked(run: Run, check: Check, shape: BaseGeometry) -> float | None:
    """A check of version 1 does not say what the map had. The run that it was made on does, if that is still kept."""
    if _scene(run) is not None or run.manifest["started"] <= check.at:
        return mapped_on(run, shape)
    earlier = (own for own in list_runs(run.out) if own.status["state"] == "published")
    then = next((own for own in earlier if own.manifest["started"] <= check.at), None)
    if then is None:  # a dated map goes out of date by its year
        return mapped_on(run, shape) if run.manifest["osm_date"] else None
    return mapped_on(then, project(shape, run.manifest["crs"], then.manifest["crs"]))


@lru_cache(maxsize=4096)
def mapped_on(run: Run, shape: BaseGeometry) -> float | None:
    """Return the metres of street that the map has on a plot, before any correction. With imagery, return None."""
    if _scene(run) is not None:
        return None
    lines = _mapped_lines(run)
    return round(float(shapely.length(shapely.intersection(lines.geometries[lines.query(shape)], shape)).sum()), 1)


@lru_cache(maxsize=4)
def _mapped_lines(run: Run) -> shapely.STRtree:
    return shapely.STRtree(stored_layer(run, "uncorrected").geometry.to_numpy())


def imagery_under(run: Run, shape: BaseGeometry) -> str:
    """Name what a plot is checked against: the images under it or, in a run with none, the year of the map."""
    scene = _scene(run)
    if scene is None:
        return NO_IMAGERY + (run.manifest["osm_date"] or "")[:4]
    return digest(sorted(raster.sha256 for raster in scene.under(shape.bounds)))


@lru_cache(maxsize=4)
def _scene(run: Run) -> Scene | None:
    file = run.path / "scene.json"
    return Scene.model_validate_json(file.read_bytes()) if file.exists() else None


def picture_of(out: Path, plot: Plot) -> Path | None:
    """Return the picture that was kept of a plot, if there is one."""
    file = _file(out, plot)
    return file if file.is_file() else None


def _file(out: Path, plot: Plot) -> Path:
    return out / FOLDER / f"{plot_name(plot.place)}.tif"


def keep_pictures(run: Run, plots: Sequence[Plot], source: str, settings: SourceSettings, downloads: Downloads) -> int:
    """Copy each plot and its surroundings from any source of imagery, and count the plots that it shows.

    The pictures are kept in the run's output folder, for the analyst to check against. `source` is anything that
    `--imagery` takes. It is an error if it shows no plot.
    """
    crs = run.manifest["crs"]
    boxes = [shapely.box(*plot.shape.buffer(AROUND_M).bounds) for plot in plots]
    scene = resolve_imagery(source, project(shapely.union_all(boxes), crs, WGS84), settings, downloads)
    pixel_m = max(min(raster.pixel_m for raster in scene.rasters), _FINEST_M)
    bare = []
    for plot, box in zip(plots, boxes, strict=True):
        grid = Grid.over(box.bounds, crs, pixel_m)
        pixels = scene.read(grid.whole, grid)
        on_plot = grid.around(np.reshape(plot.shape.bounds, (2, 2)), 0).meet(grid.whole).within(grid.whole)
        if pixels.valid[on_plot].mean() < _MOSTLY:
            bare.append(plot.number)
            continue
        profile = {"width": grid.width, "height": grid.height, "count": 3, "dtype": "uint8", "compress": "jpeg"}
        _file(run.out, plot).parent.mkdir(exist_ok=True)
        with (
            replacing(_file(run.out, plot)) as scratch,
            rasterio.open(scratch, "w", "GTiff", crs=crs, transform=grid.transform(), tiled=True, **profile) as file,
        ):
            file.write(np.moveaxis(pixels.rgb, 2, 0))
            file.write_mask(pixels.valid)
    if len(bare) == len(plots):
        raise InputError("The imagery shows none of the plots. Check that it is of this place.")
    if bare:
        warn(f"The imagery does not show {counted(len(bare), 'plot')} ({listed(bare)}). Give other imagery for those.")
    return len(plots) - len(bare)


def backdrop(out: Path, grid: Grid) -> Scene | None:
    """Return all the kept pictures as one scene on a grid, or None if there are none."""
    files = tuple((file, file.stat().st_mtime_ns) for file in sorted((out / FOLDER).glob("plot_*.tif")))
    return _scene_of_picture(files, grid.crs).model_copy(update={"grid": grid}) if files else None


@lru_cache(maxsize=4)
def _scene_of_picture(files: tuple[tuple[Path, int], ...], crs: str) -> Scene:
    rasters = tuple(read_header(str(file), Rasters()) for file, _ in files)
    extents = tuple(raster.bounds_in(crs) for raster in rasters)
    return Scene(grid=Grid.over(extents[0], crs, 1), rasters=rasters, extents=extents)
