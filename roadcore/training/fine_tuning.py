"""What adapting a model is told, and what comes of it. These are apart from the training, which loads torch."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import BaseModel

from roadcore.settings import Adaptation, Indicators, Segmentation

LEAST_GAIN = 0.005
"""By how much quality an adapted model must beat the starting one."""
_LEAST_QUALITY = 0.2
"""Unrelated street grids match about this well by chance, so a model that does no better has learnt nothing true."""
_SAME_MAP = 0.05
"""If the starting model's quality moves by more than this, the map or the imagery is no longer what it was."""


class Trial(NamedTuple):
    """After this share of its training, a model is given up unless its quality has gained so much."""

    share_done: float
    least_gain: float


TRIALS = (Trial(0.2, 0.0), Trial(0.4, LEAST_GAIN))
"""On held-out training pictures, the models that won in the end had most of their gain after a fifth of their steps."""


@dataclass(frozen=True)
class FineTuning:
    """The model to start from, how long to train, which ways are streets, and whether to `align` the map first."""

    segmentation: Segmentation = field(default_factory=Segmentation)
    budget: Adaptation = field(default_factory=Adaptation)
    rules: Indicators = field(default_factory=Indicators)
    align: bool = True


class Validation(BaseModel):
    """The quality, against a map's held-out blocks, of the starting model and of the adapted one if there is one."""

    before: float
    after: float | None = None

    @property
    def is_void(self) -> bool:
        """Whether neither model finds the map's streets any better than chance would."""
        return max(self.before, self.after or 0) < _LEAST_QUALITY

    @property
    def is_won(self) -> bool:
        """Whether the adapted model is clearly the better."""
        return self.after is not None and self.after > self.before + LEAST_GAIN and not self.is_void


class AdaptationResult(BaseModel):
    """Whether an adapted model was `kept`, and on what grounds."""

    kept: bool
    reason: str | None = None
    """Why no model was trained to the end."""
    warning: str | None = None
    quality_before: float | None = None
    quality_after: float | None = None
    steps: int | None = None
    street_km: float | None = None
    seconds: int | None = None

    def stands_after(self, validation: Validation) -> bool:
        """Tell whether this outcome still holds, given the same validation on today's map and imagery.

        A kept model must still win. And whether it was kept or not, a map that now agrees much better or worse with
        the starting model has something else to teach.

        >>> learnt_from_a_shifted_map = AdaptationResult(kept=True, quality_before=0.21, quality_after=0.3)
        >>> learnt_from_a_shifted_map.stands_after(Validation(before=0.9, after=0.4))
        False
        """
        same_map = self.quality_before is not None and abs(validation.before - self.quality_before) <= _SAME_MAP
        return same_map and (validation.is_won or not self.kept)
