"""An output folder's audit: which plots were drawn, and what people found on them. Records are only ever added."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from roadcore.review.history import Drawn
from roadcore.store.records import Record, RecordFile, Signed, Text

FILE = "audit.json"
NO_IMAGERY = "map of "
"""How a check's `imagery` begins in a run that has none. The year of the map follows, if it has one."""


class Cell(NamedTuple):
    """A square of the lattice, how much of the ground it held, and its chance of being drawn beside the others'."""

    column: int
    row: int
    area_m2: float
    weight: float


class Sample(Signed):
    """All the cells of some ground, in the order in which they are drawn as plots."""

    crs: str
    side_m: float
    seed: int
    through: int
    """The newest entry of the history when the sample was made. Later corrections may have been led by the plots."""
    cells: tuple[Cell, ...]


class Draw(Signed):
    """Makes plots of the first `plots` cells of a sample or, for an area, of those among them in its `places`."""

    plots: int
    sample: int = 0
    """The position of its sample among all."""
    places: tuple[tuple[int, int], ...] | None = None


class Check(Signed):
    """The streets that a person found on a plot and around it, and the ground and the rules that they went by."""

    column: int
    row: int
    status: Literal["checked", "unsure"]
    area_m2: float
    imagery: str
    street_classes: tuple[str, ...]
    lines: tuple[Drawn, ...] = ()
    file: Text | None = None
    """The name of the file that the lines came from. With none, they are the network as corrected."""
    through: int = 0
    """The newest entry of the history at the time."""
    is_blind: bool = False
    """Whether it was made in the dashboard with no imagery under the plot."""
    is_unticked: bool = False
    """Whether it came with no tick and no edit of its own, which 0.3.0 allowed. It bears nothing out."""
    mapped_m: float | None = None
    """In a run with no imagery, the metres of street that the map had on the plot."""


class Withdrawal(Signed):
    """Takes back the check of this number, from 1. The plot's earlier check, if it has one, holds again."""

    of: int


class Audit(Record):
    """The content of `audit.json`.

    The newest sample holds with its draws, and the newest standing check of each plot.
    """

    samples: tuple[Sample, ...] = ()
    draws: tuple[Draw, ...] = ()
    checks: tuple[Check, ...] = ()
    withdrawals: tuple[Withdrawal, ...] = ()

    @property
    def revision(self) -> int:
        """A number that grows whenever anything is added."""
        return len(self.draws) + len(self.checks) + len(self.withdrawals)

    def current_draws(self) -> list[Draw]:
        """Return the draws from the newest sample."""
        return [draw for draw in self.draws if draw.sample == len(self.samples) - 1]

    def standing(self) -> dict[int, Check]:
        """Return the checks that have not been taken back, by their numbers, oldest first."""
        withdrawn = {withdrawal.of for withdrawal in self.withdrawals}
        return {number: check for number, check in enumerate(self.checks, 1) if number not in withdrawn}


def _from_stored(content: dict[str, Any]) -> Audit:
    """Read any version. In version 1 a draw did not name its sample, and a check did not say if it was blind."""
    audit = Audit(**{name: value for name, value in content.items() if name != "format_version"})
    if content["format_version"] > 1:
        return audit
    # Only the last draw held, so an earlier one is given to the newest sample only if there is no other.
    last = len(audit.samples) - 1
    draws = zip(audit.draws, [*[max(last - 1, 0)] * (len(audit.draws) - 1), last], strict=False)
    blind = (check.file is None and check.imagery.startswith(NO_IMAGERY) for check in audit.checks)
    return Audit(
        samples=audit.samples,
        draws=tuple(draw.model_copy(update={"sample": sample}) for draw, sample in draws),
        checks=tuple(
            c.model_copy(update={"is_blind": is_blind}) for c, is_blind in zip(audit.checks, blind, strict=True)
        ),
    )


STORE = RecordFile(
    FILE,
    version=2,
    empty=Audit(),
    parse=_from_stored,
    dump=Audit.model_dump,
)


def extend_audit(folder: Path, additions: Callable[[Audit], Audit]) -> Audit:
    """Add the records that a function gives for the audit as it stands, while nobody else can, and return it all."""
    with STORE.locked(folder):
        before = STORE.read(folder)
        more = additions(before)
        after = Audit(**{name: getattr(before, name) + getattr(more, name) for name in Audit.model_fields})
        STORE.write(folder, after)
    return after
