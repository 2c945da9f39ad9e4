"""Writes one layer in each form that publishers ship. Each writer returns the source to give."""

import gzip
import json
import zipfile

import geopandas as gpd
import pandas as pd
import shapely

from tests.helpers import CRS


def halves(layer):
    """Two tiles, which both have the features on their seam."""
    left, _, right, _ = layer.total_bounds
    return layer.cx[: (left + right) / 2 + 1, :], layer.cx[(left + right) / 2 + 1 :, :]


def cells(layer, **shapes):
    return pd.DataFrame(layer.drop(columns="geometry")).assign(**shapes)


def geopackage(layer, folder):
    layer.to_file(folder / "layer.gpkg")
    return folder / "layer.gpkg"


def tiles_in_a_folder(layer, folder):
    for name, half in zip(("300110100", "300110101"), halves(layer), strict=True):
        half.to_crs(4326).to_file(folder / f"{name}.geojsonl", COORDINATE_PRECISION=10)
    return folder


def sheets_in_a_zip(layer, folder):
    with zipfile.ZipFile(folder / "sheets.zip", "w") as archive:
        for name, half in zip(("west", "east"), halves(layer), strict=True):
            half.to_file(folder / f"{name}.gpkg", layer="plan")
            archive.write(folder / f"{name}.gpkg", f"{name}/plan.gpkg")
    return folder / "sheets.zip"


def zips_in_a_folder(layer, folder):
    for name, half in zip(("west", "east"), halves(layer), strict=True):
        with zipfile.ZipFile(folder / f"{name}.zip", "w") as archive:
            archive.writestr("plan.geojson", half.to_json(to_wgs84=True, drop_id=True))
    return folder


def sheets_of_a_workbook(layer, folder):
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        for number in (0, 1):
            part = layer.iloc[number::2].to_crs(4326)
            cells(part, wkt=part.geometry.to_wkt(rounding_precision=-1)).to_excel(
                book, sheet_name=f"Sheet{number + 1}", index=False
            )
    return folder / "book.xlsx"


def microsofts_lines(layer, folder):
    features = json.loads(layer.to_json(to_wgs84=True, drop_id=True))["features"]
    (folder / "part-00001.c000.csv.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, features)).encode()))
    return folder / "part-00001.c000.csv.gz"


def googles_table(layer, folder):
    middles = layer.centroid.to_crs(4326)
    table = cells(
        layer,
        latitude=middles.y,
        longitude=middles.x,
        geometry=layer.to_crs(4326).geometry.to_wkt(rounding_precision=-1),
    )
    table.to_csv(folder / "17b.csv.gz", index=False)
    return folder / "17b.csv.gz"


def a_database_dump(layer, folder):
    cells(layer, geom=layer.to_crs(4326).geometry.to_wkb(hex=True)).to_csv(folder / "dump.csv", index=False)
    return folder / "dump.csv"


def plain_parquet(layer, folder):
    cells(layer, geometry=layer.to_crs(4326).geometry.to_wkb()).to_parquet(folder / "plain.parquet")
    return folder / "plain.parquet"


def a_regions_geoparquet(layer, folder):
    layer.to_parquet(folder / "region.parquet", write_covering_bbox=True, row_group_size=8)
    return folder / "region.parquet"


def closed_lines(layer, folder):
    return geopackage(layer.set_geometry(layer.boundary), folder)


def a_cad_drawing(layer, folder, name="LOTES"):
    labels = layer.centroid.to_numpy()
    shapes = [*shapely.get_rings(layer.geometry.to_numpy()), *labels]
    drawing = gpd.GeoDataFrame({"Layer": name}, geometry=shapes, index=range(len(shapes)), crs=CRS)
    drawing.to_file(folder / "plan.dxf")
    return folder / "plan.dxf"


def inspire_3(layer, folder):
    ring = (
        '<gml:exterior><gml:LinearRing><gml:posList srsDimension="2">{}</gml:posList></gml:LinearRing></gml:exterior>'
    )
    srs = f'srsName="urn:ogc:def:crs:{CRS.replace(":", "::")}"'
    members = "".join(
        f'<gml:featureMember><cp:CadastralParcel gml:id="P{number}"><cp:geometry><gml:Polygon {srs}>'
        f"{ring.format(' '.join(map(str, shapely.get_coordinates(shape).ravel())))}</gml:Polygon></cp:geometry>"
        f"<cp:referencePoint><gml:Point {srs}><gml:pos>{shape.centroid.x} {shape.centroid.y}</gml:pos></gml:Point>"
        "</cp:referencePoint></cp:CadastralParcel></gml:featureMember>"
        for number, shape in enumerate(layer.geometry)
    )
    (folder / "parcels.gml").write_text(
        '<gml:FeatureCollection xmlns:gml="http://www.opengis.net/gml/3.2" '
        f'xmlns:cp="urn:x-inspire:specification:gmlas:CadastralParcels:3.0">{members}</gml:FeatureCollection>'
    )
    return folder / "parcels.gml"


OF_ANY_LAYER = (
    tiles_in_a_folder,
    sheets_in_a_zip,
    zips_in_a_folder,
    sheets_of_a_workbook,
    microsofts_lines,
    googles_table,
    a_database_dump,
    plain_parquet,
    a_regions_geoparquet,
)
