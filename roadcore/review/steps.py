"""Steps that touch both a proposal and the streets, so that Review and Correct show one state."""

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.review import edits
from roadcore.review.current import current_changes, current_network, verdict_on
from roadcore.review.history import Action, Correction
from roadcore.settings import Width
from roadcore.store.runs import Run
from roadcore.width.stage import with_widths

GROUP = "group"


def class_steps(run: Run, chosen: gpd.GeoDataFrame, highway: str) -> list[Action]:
    """Return what gives a class to any lines in view, whose `group` is `streets`, `removed`, `proposed` or `way`.

    A street that was removed comes back as it was, and a doubtful proposal is accepted. A mapped way that is no street
    is drawn with its name.
    """
    is_gone = (chosen[GROUP] == "removed") & (chosen["corrected"] == "removed")
    proposed, ways = (chosen[chosen[GROUP] == name] for name in ("proposed", "way"))
    changes = current_changes(run).set_index("change_id", drop=False)
    steps: list[Action] = [verdict_on(changes, name, "accepted") for name in proposed["change_id"]]
    if is_gone.any():
        steps.append(edits.restore(chosen[is_gone]))
    if len(marked := chosen[chosen[GROUP] != "way"]):
        steps.append(edits.give_class(marked, highway))
    if len(ways):
        steps.append(_as_drawn(ways, highway, current_network(run).lines))
    return steps


def _as_drawn(ways: gpd.GeoDataFrame, highway: str, streets: gpd.GeoDataFrame) -> Correction:
    lines = ways.reindex(columns=["name", "geometry"]).assign(highway=edits.checked_class(highway))
    return edits.draw(with_widths(lines, Width()), streets)


def choosable(run: Run, others: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return every line that a reviewer can choose, with its `group`. Of two in one place, the later is meant."""
    network = current_network(run)
    removed = network.removed[network.removed["corrected"] != "moved"].assign(group="removed")
    parts = [others.assign(group=np.asarray(others["source"])), removed, network.lines.assign(group="streets")]
    lines = pd.concat(parts, ignore_index=True)
    return lines[~lines.geometry.normalize().to_wkb().duplicated(keep="last")].reset_index(drop=True)
