"""What the report's page and its workbook both say of a run, in the language in force."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import geopandas as gpd
import pandas as pd

from roadcore.audit.findings import Findings, audit_findings
from roadcore.reporting.change import area_changes, is_earlier
from roadcore.reporting.summary import data_date, judged_table, place_name, readers_table, written_summary
from roadcore.settings import Indicators
from roadcore.store.layers import read_settlement
from roadcore.store.manifest import Manifest
from roadcore.store.runs import Run
from roadcore.translation import ENGLISH, _, day, speaking

_LAYERS = (
    "areas",
    "grid",
    "streets",
    "covered",
    "street_land",
    "city_blocks",
    "urban_extent",
    "open_country",
    "open_space",
    "open_space_served",
)


@dataclass(frozen=True)
class Content:
    """A run, the run to show change from, and when it was released if its status does not say so yet.

    Each part is read when it is first asked for.
    """

    run: Run
    since: Run | None
    released: str | None = None

    @cached_property
    def manifest(self) -> Manifest:
        """The run's manifest."""
        return self.run.manifest

    @cached_property
    def rules(self) -> Indicators:
        """The rules that the run was counted by."""
        return self.run.rules

    @cached_property
    def place(self) -> str:
        """The place's name."""
        return place_name(self.run)

    @cached_property
    def layers(self) -> dict[str, gpd.GeoDataFrame]:
        """The layers that are drawn."""
        homes = read_settlement(self.run.path)
        buildings = gpd.GeoDataFrame(geometry=[]) if homes is None else homes[homes["buildings"].notna()]
        return {name: self.run.layer(name) for name in _LAYERS} | {"buildings": buildings}

    @cached_property
    def counted(self) -> pd.DataFrame:
        """The areas' rows as counted, with any audit's estimates beside them. Its text is English."""
        with speaking(ENGLISH):
            return judged_table(self.run)

    @cached_property
    def counted_total(self) -> pd.DataFrame:
        """Likewise, the one row of the whole place."""
        with speaking(ENGLISH):
            return judged_table(self.run, "indicators_total")

    @cached_property
    def areas(self) -> pd.DataFrame:
        """The areas' rows as readers see them: an audit's estimates lead. A single area has the place's name."""
        table = readers_table(self.run)
        return table if len(table) > 1 else table.assign(name=self.place)

    @cached_property
    def total(self) -> pd.DataFrame:
        """Likewise, the one row of the whole place."""
        return readers_table(self.run, "indicators_total").assign(name=_("All areas"))

    @cached_property
    def summary(self) -> list[str]:
        """The sentences that the report opens with."""
        return written_summary(self.total.iloc[0], self.areas)

    @cached_property
    def audit(self) -> Findings | None:
        """The audit as it stands, if the run's figures have estimates from it."""
        return audit_findings(self.run) if self.total.filter(like="_estimate_low").notna().any(axis=None) else None

    @cached_property
    def contracts(self) -> pd.DataFrame:
        """A row for each rule of the data contracts."""
        return pd.DataFrame(self.manifest["contracts"])

    @cached_property
    def changes(self) -> pd.DataFrame:
        """How the counts have changed since the other run, if there is one."""
        return area_changes(self.since, self.run) if self.since else pd.DataFrame()

    @cached_property
    def period(self) -> tuple[str | None, str | None] | None:
        """The dates of the data that the changes are between, if one is known to be earlier."""
        dates = data_date(self.since.manifest) if self.since else None, data_date(self.manifest)
        return dates if is_earlier(*dates) else None

    @cached_property
    def sources(self) -> pd.DataFrame:
        """The inputs by file name alone: the report is sent on, and the sender's folders are nobody's business."""
        table = pd.DataFrame(self.manifest["inputs"]).reindex(columns=["role", "source", "date", "licence", "sha256"])
        names = [text if "://" in text else PurePath(text).name for text in table["source"]]
        return table.assign(source=names).astype("str").fillna("")

    @property
    def is_published(self) -> bool:
        """Whether the run met its contracts, or was held for drift alone and then released."""
        broken = self.contracts[~self.contracts["passed"]]
        return broken.empty or bool((broken["suite"] == "drift").all() and self._release_time)

    @property
    def standing(self) -> str | None:
        """How the run stands with its contracts, unless it simply met them."""
        broken = self.contracts[~self.contracts["passed"]]
        if broken.empty:
            return None
        if (broken["suite"] != "drift").any():
            return _("This run did not meet all its data contracts, and was not published.")
        if self._release_time:
            return _(
                "This run was held because its figures had moved far from the last run's. "
                "It was released on {day}, and met every other contract.",
                day=day(self._release_time[:10]),
            )
        return _("This run is held, because its figures have moved far from the last run's. It has not been published.")

    @property
    def _release_time(self) -> str | None:
        return self.released or self.run.status.get("released")
