"""What adapting a model is told, and what comes of it. These are apart from the training, which loads torch."""

from dataclasses import dataclass, field

import geopandas as gpd
from pydantic import BaseModel

from roadcore.settings import Adaptation, Indicators, Segmentation

LEAST_GAIN = 0.015
"""By how much quality an adapted model must beat the starting one. A third of this did not last on other pictures."""
LEAST_QUALITY = 0.2
"""Unrelated street grids match about this well by chance, so a model that does no better has learnt nothing true."""
_SAME_MAP = 0.05
"""If the starting model's quality moves by more than this, the map or the imagery is no longer what it was."""


@dataclass(frozen=True)
class FineTuning:
    """The model to start from, how long to train, which ways are streets, and whether to `align` the map first."""

    segmentation: Segmentation = field(default_factory=Segmentation)
    budget: Adaptation = field(default_factory=Adaptation)
    rules: Indicators = field(default_factory=Indicators)
    align: bool = True
    reviewed: gpd.GeoDataFrame | None = None
    """What people have said of the imagery, as `roadcore.audit.labels.reviewed_labels` gives it."""


class AdaptationResult(BaseModel):
    """Whether an adapted model was `kept`, and on what grounds. Each figure is of ground that it was not taught."""

    kept: bool
    reason: str | None = None
    """Why it was not."""
    warning: str | None = None
    quality_before: float | None = None
    quality_after: float | None = None
    found_before: float | None = None
    """The share of the mapped streets that the model finds."""
    found_after: float | None = None
    unmapped_before: float | None = None
    """The length that it would propose where the map has no way, as a share of the mapped streets'."""
    unmapped_after: float | None = None
    steps: int | None = None
    street_km: float | None = None
    seconds: int | None = None

    def stands_after(self, before: float, after: float | None) -> bool:
        """Tell whether this outcome still holds, given the two models' quality on today's map and imagery.

        A kept model must still win. And whether it was kept or not, a map that now agrees much better or worse with
        the starting model has something else to teach.

        >>> learnt_from_a_shifted_map = AdaptationResult(kept=True, quality_before=0.21, quality_after=0.3)
        >>> learnt_from_a_shifted_map.stands_after(0.9, 0.4)
        False
        """
        same_map = self.quality_before is not None and abs(before - self.quality_before) <= _SAME_MAP
        return same_map and (after is None or after > max(before + LEAST_GAIN, LEAST_QUALITY))
