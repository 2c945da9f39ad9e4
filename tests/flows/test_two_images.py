import numpy as np
import pytest
import rasterio
import shapely

import flows
from roadcore.export.formats import export_run
from roadcore.graph.matching import share_near
from roadcore.sources.maps.read import read_map
from roadcore.synthetic_town import generate_town, photograph, unmapped, write_map
from tests.helpers import write_tif


@pytest.mark.slow
def test_two_images_that_lie_apart_each_get_their_own_offset(tmp_path, contracts):
    town = generate_town(blocks=6)
    bands, transform = photograph(town).transpose(2, 0, 1), town.grid(0.5).transform()
    half, missing = bands.shape[2] // 2, unmapped(town)
    (tmp_path / "images").mkdir()
    write_tif(tmp_path / "images/west.tif", bands[..., :half], transform=transform)
    write_tif(
        tmp_path / "images/east.tif", bands[..., half:], transform=transform @ rasterio.Affine.translation(half, 18)
    )
    osm = write_map(tmp_path / "map.osm", town.lines[~missing], [{"highway": "residential"}] * (~missing).sum())
    run = flows.run(imagery=tmp_path / "images", osm=osm, out=tmp_path / "out", adaptation={"enabled": False})

    offsets = sorted(offset[::-1] for _, offset in run.manifest["image_offsets"])
    assert np.array(offsets) == pytest.approx(np.array([(-9, 0), (0, 0)]), abs=1)
    assert set(run.layer("changes")["kind"]) == {"new"}
    (file,) = export_run(run, tmp_path / "new.osm")
    ways = read_map(file).ways.to_crs(run.manifest["crs"])
    new = ways.geometry.to_numpy()[ways["tags"].str.contains("accepted by nobody")]
    assert np.average(share_near(new, town.lines[missing], 3), weights=shapely.length(new)) > 0.85
