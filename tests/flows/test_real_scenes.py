import pytest
import rasterio

import flows

pytestmark = pytest.mark.slow


def test_somerville_publishes_everything_with_honest_coverage(data, tmp_path, whole_runs):
    folder = data / "scenes/somerville"
    run = flows.run(
        imagery=folder / "imagery.tif",
        osm=folder / "osm.geojson",
        areas=folder / "areas.geojson",
        out=tmp_path,
        adaptation={"enabled": False},
    )
    assert {"roads.gpkg", "indicators.csv", "probability.tif", "preview.png", "report.html", "manifest.json"} <= {
        file.name for file in run.path.iterdir()
    }
    assert [file.name for file in run.path.glob("*.parquet")] == ["osm.parquet"]
    table = run.table()
    assert (len(table), table["coverage"].min(), table["coverage"].between(0.05, 0.95).any()) == (19, 0, True)
    assert table.loc[table["coverage"] > 0.3, "street_density"].between(8, 30).all()
    with rasterio.open(run.path / "probability.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def test_short_bent_lines_beside_each_other_meet_their_contracts(contracts, data, tmp_path):
    picture = next((data / "eval/japan/images").glob("gsi_932.*"))
    run = flows.run(imagery=picture, out=tmp_path, rasters={"pixel_size_m": 0.2})
    assert run.status["state"] == "published"
