from types import SimpleNamespace

import flows
from tasks.engine import prefect as prefect_pages
from tests.helpers import box, frame, write_grid


def test_the_table_has_the_trust_and_no_score_for_a_poor_area_and_coverage_reads_alike_everywhere(
    tmp_path, monkeypatch
):
    frame([box(0, 0, 300, 300), box(200, 0, 700, 300)], name=["East", "West"]).to_file(tmp_path / "areas.gpkg")
    extent = frame([box(0, 0, 299, 300)])
    extent.to_file(tmp_path / "extent.gpkg")
    files = {"areas": tmp_path / "areas.gpkg", "map_extent": tmp_path / "extent.gpkg"}
    run, tables = flows.indicators(roads=write_grid(tmp_path / "roads.gpkg"), out=tmp_path / "out", **files), {}
    monkeypatch.setattr(prefect_pages, "get_run_logger", lambda: SimpleNamespace(warning=print, log=print))
    monkeypatch.setattr(prefect_pages, "create_table_artifact", lambda rows, key, _: tables.update({key: rows}))
    prefect_pages.show_in_prefect(run)
    _, east, west = tables["indicators"]
    assert (east["trust"], east["urban_form_score"] > 0) == ("check", True)
    assert (west["trust"], west["urban_form_score"], west["band"]) == ("poor", None, None)
    assert (west["coverage"], "only 20% of" in west["trust_reason"]) == (0.2, True)
