"""The words of a verdict, the figures that it is about, and what a run's figures rest on."""

from dataclasses import dataclass

from roadcore.translation import N_

GOOD, CHECK, POOR = LEVELS = (N_("good"), N_("check"), N_("poor"))
NO_DATA = N_("no data")
"""What is shown in place of the trust of an area that has no figures. Its stored trust is `poor`."""
STREETS, INTERSECTIONS, LAND = FIGURES = ("street_density", "intersection_density", "land_allocated")
"""Each has a column `<figure>_trust`."""
TRUST_COLUMNS = ["trust", "trust_reason", *(f"{figure}_trust" for figure in FIGURES), "trust_codes", "trust_advice"]
AUDITED = {
    "street_density": N_("street density"),
    "intersection_density": N_("intersection density"),
    "land_allocated_pct": N_("land in streets"),
}
"""The columns of those figures, which an audit estimates, and their names in a sentence."""
CURRENT, INCOMPLETE, OUT_OF_DATE = N_("current"), N_("incomplete"), N_("out of date")
"""The values of `audit_state`."""

EXTENT_UNKNOWN = "extent_unknown"
"""The code of the flag that keeps a score out of the ranking and the headline, though its figures may be right."""
FULLY_COVERED = 0.95
WIDTHS_CHECKED = 0.8
"""The share of street length whose width, or right of way, must be known for land in streets to be."""


@dataclass(frozen=True)
class Sources:
    """What a run's figures rest on, as far as that is the same for every area."""

    has_map: bool
    has_imagery: bool
    is_mask: bool = False
    is_known_model: bool = True
    """Whether the model is the shipped one, or was adapted from it, so that the limits on confidence hold for it."""
    imagery_year: int | None = None
    map_year: int | None = None
    this_year: int | None = None
    on_urban_extent: bool = False
    """Whether open country has been cut from the areas, as far as they had any."""
    extent_is_unknown: bool = False
    """Whether it should have been, and nothing showed where it is."""
    extent_is_from_streets: bool = False
    """Whether it was, but mostly by where the streets are."""
    has_second_map: bool = False

    @property
    def has_witness(self) -> bool:
        """Whether the map is set beside anything."""
        return self.has_map and (self.has_imagery or self.has_second_map)


def in_words(level: str) -> str:
    """Give a verdict as a sentence."""
    return f"Reliability: {'needs checking' if level == CHECK else level}."
