"""The signs by which an area's figures are judged. None of them needs a label."""

from dataclasses import dataclass, field
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import WeightedShapes, totals_within
from roadcore.arrays import Array, Mask, optional, ratio
from roadcore.graph.copies import is_copied, shares_vertices
from roadcore.indicators.land.widths import Basis
from roadcore.indicators.table import CountedNetwork
from roadcore.indicators.trust import marks as signs
from roadcore.indicators.trust.agreement import Agreement, compare_sources, of_several
from roadcore.indicators.trust.marks import Kind, Marks, is_near
from roadcore.probability import RoadProbability
from roadcore.sources.population.settlement import Settlement

METRICS = (
    "model_sureness",
    "mapped_seen_share",
    "unreviewed_share",
    "copied_share",
    "left_out_share",
    "street_density_witness",
    "street_unconfirmed_share",
    "street_uncounted_share",
    "street_as_lane_share",
    "lanes_seen_share",
    "intersection_density_witness",
    "intersection_unconfirmed_share",
    "intersection_uncounted_share",
    "right_of_way_share",
    "parcels_share",
    "misfit_share",
    "land_margin_share",
    "unjoined_share",
    "doubled_share",
    "lane_km",
    "alley_km",
    "far_buildings_share",
    "far_people_share",
    "open_country_share",
    "fringe_share",
    "obscured_share",
)
"""The columns that `References.metrics` gives."""
_FEWEST_BUILDINGS, _FEWEST_PEOPLE = 30, 100
"""A share of fewer than these says nothing."""
_ACCEPTED_WITHIN_M = 5.0


@dataclass(frozen=True)
class Witness:
    """What a second map says, or the imagery through a model that was not taught the map."""

    detected: CountedNetwork
    probability: RoadProbability
    proposed_from: Array | None = None
    """Of imagery, the lines that the run publishes as detected, which a taught model may have found."""

    def is_source_of(self, mapped: Array) -> Mask:
        """Mark the mapped streets that are not independent of it."""
        found = self.detected.streets.geometry.to_numpy()
        if self.proposed_from is None:
            return shares_vertices(mapped, found)
        return is_copied(mapped, found) | is_copied(mapped, self.proposed_from)


@dataclass(frozen=True)
class References:
    """All that can speak for or against a run's streets. Whatever the run does not have is None.

    Everything is in the run's CRS. `counted.streets` have `seen_share` if there is imagery.
    """

    counted: CountedNetwork
    extent: BaseGeometry
    """The covered part of the areas."""
    changes: gpd.GeoDataFrame
    removed: gpd.GeoDataFrame
    """The lines that corrections took out of the count."""
    others: gpd.GeoDataFrame | None = None
    """The map's ways that are no streets."""
    imagery: Witness | None = None
    second_map: Witness | None = None
    settlement: Settlement = field(default_factory=lambda: Settlement(gpd.GeoDataFrame(geometry=[]), None))
    on_urban_extent: bool = False
    accepted: Array = field(default_factory=lambda: np.empty(0, object))
    """The roads that reviewers have ever accepted, which the map may have by now."""

    @cached_property
    def marks(self) -> dict[Kind, Marks]:
        """Each place where something speaks against the streets, for the kinds that the sources can tell of."""
        streets, others, imagery = self.counted.streets, self.others, self.imagery
        ways = streets.geometry.to_numpy()
        people = (
            None if self.on_urban_extent else self.settlement.people
        )  # the extent has settled where people are too few
        is_open = signs.is_open_country(self._lattice, streets, people)
        marks = {
            Kind.UNJOINED: signs.unjoined(streets, others),
            Kind.DOUBLED: signs.doubled(streets),
            Kind.MISFIT: Marks.along(ways[streets["right_of_way_misfit"].notna()]),
            Kind.OPEN_COUNTRY: Marks.at(self._lattice[is_open], signs.LATTICE_M**2),
        }
        if not self.on_urban_extent:
            fringe = self._lattice[signs.is_fringe(self._lattice, is_open, streets)]
            marks[Kind.FRINGE] = Marks.at(fringe, signs.LATTICE_M**2)
        if others is not None:
            marks[Kind.LANE], marks[Kind.ALLEY] = signs.lanes_left_out(streets, others)
            ways = np.concatenate([ways, others.geometry.to_numpy()[others["highway"].notna()]])
        if len(self.settlement.building_xy):
            marks[Kind.FAR_BUILDING] = signs.far_buildings(self.settlement.building_xy, ways)
        if self.settlement.people is not None:
            marks[Kind.FAR_PEOPLE] = signs.far_people(self.settlement.people, ways)
        if imagery and imagery.probability.obscured is not None:
            marks[Kind.OBSCURED] = Marks(imagery.probability.obscured[:, :2], imagery.probability.obscured[:, 2])
        if others is not None and (witnesses := list(filter(None, (imagery, self.second_map)))):
            agreements = [self._agreement(witness, others) for witness in witnesses]
            marks |= of_several([compare_sources(agreement) for agreement in agreements])
            is_copy = np.all([agreement.is_alone for agreement in agreements], axis=0) & ~self._is_unreviewed
            marks[Kind.COPIED] = Marks.along(streets.geometry.to_numpy()[is_copy])
            xy, metres = marks[Kind.STREET_UNSEEN]
            points, lines = np.asarray(shapely.points(xy)), streets.geometry.to_numpy()
            unreviewed, copied = (is_near(points, lines[own], 0.1) for own in (self._is_unreviewed, is_copy))
            marks[Kind.UNREVIEWED] = Marks.at(xy, metres * unreviewed)
            marks[Kind.MAPPED_UNSEEN] = Marks.at(xy, metres * ~(unreviewed | copied))
        return marks

    def metrics(self, figures: pd.DataFrame, extents: Array) -> pd.DataFrame:
        """Return the signs of each piece of covered ground, whose `figures` are given. `docs/trust.md` defines them.

        A sign that the sources cannot give is NaN.
        """
        layers = {kind.value: WeightedShapes(marks.xy, marks.amount[:, None]) for kind, marks in self.marks.items()}
        layers |= self._wholes()
        sums = dict(zip(layers, (totals.T for totals in totals_within(list(layers.values()), extents)), strict=True))
        unknown = np.full((1, len(extents)), np.nan)
        amount = {kind: sums.get(kind.value, unknown)[0] for kind in Kind}
        drawn_m, checked_m, shown_m, unreviewed_m, right_of_way_m, parcels_m = sums["streets"]
        (faint, sure), (buildings,), (people,) = sums["pixels"], sums["buildings"], sums["people"]
        street_m, junctions = 1000 * figures["street_km"].to_numpy(), figures["intersections"].to_numpy()
        km2 = np.where(figures["street_density"].notna(), shapely.area(extents) / 1e6, np.nan)

        # A line that counts twice may well be seen, but only once.
        unconfirmed_m = np.minimum(amount[Kind.STREET_UNSEEN] + amount[Kind.DOUBLED], street_m)
        uncounted_m = amount[Kind.STREET_MISSING] + amount[Kind.STREET_AS_LANE]
        unseen_junctions, missing_junctions = amount[Kind.JUNCTION_UNSEEN], amount[Kind.JUNCTION_MISSING]
        alone_m, lattice_m2 = (
            unreviewed_m + np.nan_to_num(amount[Kind.COPIED]),
            sums["lattice"][0] * signs.LATTICE_M**2,
        )
        land, land_low, land_high = (figures[f"land_allocated_{end}pct"].to_numpy() for end in ("", "low_", "high_"))
        metrics = {
            "model_sureness": ratio(sure, faint),
            "mapped_seen_share": ratio(shown_m, checked_m),
            "unreviewed_share": ratio(unreviewed_m, drawn_m),
            "copied_share": np.minimum(ratio(amount[Kind.COPIED], drawn_m), 1),
            "left_out_share": ratio(sums["left out"][0], drawn_m),
            "street_density_witness": ratio((street_m - unconfirmed_m + alone_m + uncounted_m) / 1000, km2),
            "street_unconfirmed_share": ratio(unconfirmed_m, street_m),
            "street_uncounted_share": ratio(uncounted_m, street_m),
            "street_as_lane_share": ratio(amount[Kind.STREET_AS_LANE], street_m),
            "lanes_seen_share": ratio(amount[Kind.STREET_AS_LANE] + amount[Kind.LANE_SEEN], street_m),
            "intersection_density_witness": ratio(junctions - unseen_junctions + missing_junctions, km2),
            "intersection_unconfirmed_share": unseen_junctions / np.maximum(junctions, 1),
            "intersection_uncounted_share": missing_junctions / np.maximum(junctions, 1),
            "right_of_way_share": ratio(right_of_way_m, drawn_m),
            "parcels_share": ratio(parcels_m, drawn_m),
            "misfit_share": np.minimum(ratio(amount[Kind.MISFIT], drawn_m), 1),
            "land_margin_share": ratio(np.maximum(land - land_low, land_high - land), land),
            "unjoined_share": ratio(amount[Kind.UNJOINED], amount[Kind.UNJOINED] + junctions),
            "doubled_share": ratio(amount[Kind.DOUBLED], street_m),
            "lane_km": amount[Kind.LANE] / 1000,
            "alley_km": amount[Kind.ALLEY] / 1000,
            "far_buildings_share": ratio(amount[Kind.FAR_BUILDING], buildings * (buildings >= _FEWEST_BUILDINGS)),
            "far_people_share": ratio(amount[Kind.FAR_PEOPLE], people * (people >= _FEWEST_PEOPLE)),
            "open_country_share": ratio(amount[Kind.OPEN_COUNTRY], lattice_m2),
            "fringe_share": ratio(amount[Kind.FRINGE], lattice_m2),
            "obscured_share": np.minimum(ratio(amount[Kind.OBSCURED], km2 * 1e6), 1),
        }
        return pd.DataFrame(metrics, index=figures.index)[list(METRICS)].round(3)

    def _wholes(self) -> dict[str, WeightedShapes]:
        """Return what the marks are shares of, and the sums along the streets."""
        streets = self.counted.streets
        columns = streets.reindex(columns=["seen_share", "right_of_way_m"]).astype(float)
        is_checked = streets["source"].isin(["osm", "file"]) & columns["seen_share"].notna()
        along = [1, is_checked, columns["seen_share"].where(is_checked, 0), self._is_unreviewed]
        along += [columns["right_of_way_m"].notna(), streets["right_of_way_source"] == Basis.PARCELS]
        weights = np.column_stack(np.broadcast_arrays(*map(np.asarray, along))).astype(float)
        pixels = self.imagery.probability.road_pixels if self.imagery else None
        pixels = np.empty((0, 4)) if pixels is None else pixels
        people = WeightedShapes(np.empty((0, 2)))
        if self.settlement.people is not None:
            people = WeightedShapes(
                shapely.get_coordinates(self.settlement.people.centroid), self.settlement.people[["people"]].to_numpy()
            )
        return {
            "streets": WeightedShapes(streets.geometry.to_numpy(), weights),
            "left out": WeightedShapes(self._left_out()),
            "pixels": WeightedShapes(pixels[:, :2], pixels[:, 2:]),
            "buildings": WeightedShapes(self.settlement.building_xy),
            "people": people,
            "lattice": WeightedShapes(self._lattice),
        }

    @cached_property
    def _lattice(self) -> Array:
        return signs.lattice_on(self.extent)

    @cached_property
    def _counted_ids(self) -> pd.Series:
        return optional(self.counted.streets, "change_id").astype("str")

    @cached_property
    def _is_unreviewed(self) -> Mask:
        """Mark the counted streets that come from the imagery, and that nobody has accepted or corrected."""
        is_corrected = optional(self.counted.streets, "corrected").notna()
        return np.asarray((self.counted.streets["source"] == "detected") & ~self._is_accepted & ~is_corrected)

    @cached_property
    def _is_accepted(self) -> Mask:
        return np.asarray(self._counted_ids.isin(self.changes.loc[self.changes["status"] == "accepted", "change_id"]))

    def _left_out(self) -> Array:
        """Return the proposed roads that nobody has decided on, and that are too doubtful to count."""
        changes = self.changes
        removed_ids = optional(self.removed, "change_id").dropna()
        is_open = (changes["kind"] == "new") & changes["status"].isin(["open", "unsure"])
        is_settled = changes["change_id"].isin(self._counted_ids) | changes["change_id"].isin(removed_ids)
        return np.asarray(changes[is_open & ~is_settled].geometry.to_numpy())

    def _agreement(self, witness: Witness, others: gpd.GeoDataFrame) -> Agreement:
        """A reviewer who rejects a change bears the map out: a new road is none, and an unseen one is there."""
        streets, rejected = self.counted.streets, self.changes[self.changes["status"] == "rejected"]
        is_new = rejected["kind"] == "new"
        dismissed = np.concatenate([rejected.geometry.to_numpy()[is_new], self.removed.geometry.to_numpy()])
        middles = streets.geometry.interpolate(0.5, normalized=True).to_numpy()
        is_upheld = is_near(middles, rejected[rejected["kind"] == "not_seen"].geometry.to_numpy(), 1.0)
        is_moved = optional(streets, "corrected").astype("str").str.contains("moved", na=False)
        is_by_hand = streets["source"].isin(["drawn", "traced"]) | is_moved
        is_looked_at = (streets["source"] == "detected") & ~self._is_unreviewed
        is_reviewed = np.asarray(is_by_hand | is_looked_at | self._is_accepted | is_upheld)
        is_mapped = streets["source"].isin(["osm", "file"]).to_numpy()
        is_copy = np.zeros(len(streets), bool)
        is_copy[is_mapped] = witness.is_source_of(streets.geometry.to_numpy()[is_mapped])
        is_copy &= ~is_reviewed & ~is_near(middles, self.accepted, _ACCEPTED_WITHIN_M)
        is_alone = self._is_unreviewed | is_copy
        return Agreement(self.counted, witness.detected, witness.probability, others, dismissed, is_alone, is_reviewed)
