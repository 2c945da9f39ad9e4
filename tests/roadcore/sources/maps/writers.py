"""Writes roads in each dialect and format, as the tools that make them do, and counts what is read back."""

import bz2
import gzip
import json
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import geopandas as gpd
import numpy as np
import osmium
import pandas as pd
import shapely

from roadcore.geo import WGS84, project_xy
from roadcore.graph.noding import node_ways
from roadcore.indicators.table import CountedNetwork
from roadcore.settings import Indicators, Width
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import is_street
from roadcore.width.stage import with_widths
from tests.helpers import CRS, ORIGIN, box, frame


class Road(NamedTuple):
    """Points in degrees, to OSM's precision, and OSM's tags."""

    points: list
    tags: dict


def road(*points, **tags):
    """A road through points in metres from the origin."""
    degrees = project_xy(np.array(points, float) + ORIGIN, CRS, WGS84).round(7)
    return Road([tuple(point) for point in degrees.tolist()], tags or {"highway": "residential"})


def figures(source, columns=None, rules=None):
    """The indicators of a map, by the stages of a run."""
    rules = rules or Indicators()
    ways = read_map(source, columns=columns).ways.to_crs(CRS)
    streets = with_widths(node_ways(ways[is_street(ways, rules)]).assign(source="osm"), Width())
    ground = box(-500, -500, 1500, 1500)
    row = CountedNetwork(streets, rules).table(frame([ground], area_id="a", name="A"), ground).iloc[0]
    return row[["street_km", "intersections", "land_allocated_pct"]].astype(float).to_dict()


def numbered(roads, sign=1):
    """Each point's node id, and each road as its id, node ids and tags."""
    nodes = {point: sign * n for n, point in enumerate(dict.fromkeys(p for r in roads for p in r.points), 1)}
    return nodes, [(sign * n, [nodes[p] for p in r.points], r.tags) for n, r in enumerate(roads, 1)]


def xml_tags(tags):
    return "".join(f"<tag k={quoteattr(key)} v={quoteattr(value)}/>" for key, value in tags.items())


def xml_elements(roads, sign=1):
    nodes, ways = numbered(roads, sign)
    steps = [f'<node id="{n}" version="1" lon="{lon}" lat="{lat}"/>' for (lon, lat), n in nodes.items()]
    for number, refs, tags in ways:
        body = "".join(f'<nd ref="{ref}"/>' for ref in refs) + xml_tags(tags)
        steps.append(f'<way id="{number}" version="1">{body}</way>')
    return steps


def xml(elements):
    return '<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6">\n' + "\n".join(elements) + "\n</osm>"


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def converted(source, target):
    """Copy an OSM file into another of osmium's formats, in the same order."""
    with osmium.SimpleWriter(target if isinstance(target, osmium.io.File) else str(target)) as writer:
        osmium.apply(str(source), writer)
    return target


def zipped(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, f"data/{file.name}")
    return path


def osm_forms(roads, folder, rng):
    """Yield the roads in each of OSM's own forms."""
    in_order = xml_elements(roads)
    shuffled = saved(folder / "shuffled.osm", xml(rng.permutation(in_order)))
    edited = saved(folder / "edited.osm", xml(rng.permutation(xml_elements(roads, sign=-1))))
    yield from (shuffled, edited, zipped(folder / "osm.zip", [shuffled]))
    yield saved(folder / "a.osm.gz", gzip.compress(xml(in_order).encode()))
    yield saved(folder / "a.osm.bz2", bz2.compress(xml(in_order).encode()))
    yield saved(folder / "notepad.osm", xml(in_order).encode("utf-16"))
    yield from (converted(file, file.with_suffix(".osm.pbf")) for file in (shuffled, edited))
    yield converted(shuffled, folder / "a.opl")
    yield saved(folder / "a.o5m", o5m(roads))
    nodes, ways = numbered(roads)
    items = [{"type": "way", "id": number, "nodes": refs, "tags": tags} for number, refs, tags in ways]
    points = [{"type": "node", "id": number, "lon": lon, "lat": lat} for (lon, lat), number in nodes.items()]
    yield saved(folder / "body.json", json.dumps({"elements": items + points}))
    shapes = [[{"lon": lon, "lat": lat} for lon, lat in one.points] for one in roads]
    with_shapes = [item | {"geometry": shape} for item, shape in zip(items, shapes, strict=True)]
    yield saved(folder / "geom.json", json.dumps({"elements": with_shapes}))
    steps = ["".join(f'<nd ref="{nodes[p]}" lon="{p[0]}" lat="{p[1]}"/>' for p in one.points) for one in roads]
    inline = [f'<way id="{n}">{body}{xml_tags(tags)}</way>' for (n, _, tags), body in zip(ways, steps, strict=True)]
    yield saved(folder / "geom.xml", xml(inline))


def o5m(roads):
    """osmium reads this format, but does not write it. Numbers are stored as differences from the one before."""

    def unsigned(number):
        return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + unsigned(number >> 7)

    def signed(*numbers):
        return b"".join(unsigned(2 * n if n >= 0 else -2 * n - 1) for n in map(int, numbers))

    nodes, ways = numbered(roads)
    content = b"\xff\xe0\x04o5m2"
    for step in np.diff(np.round(np.array(list(nodes)) * 1e7), axis=0, prepend=0):
        body = signed(1) + b"\0" + signed(*step)
        content += b"\x10" + unsigned(len(body)) + body
    content, last = content + b"\xff", 0
    for _, refs, tags in ways:
        steps, last = signed(*np.diff(refs, prepend=last)), refs[-1]
        pairs = "".join(f"\0{key}\0{value}\0" for key, value in tags.items()).encode()
        body = signed(1) + b"\0" + unsigned(len(steps)) + steps + pairs
        content += b"\x11" + unsigned(len(body)) + body
    return content + b"\xfe"


def table_of(roads, fields=lambda tags: tags):
    lines = [shapely.LineString(one.points) for one in roads]
    return gpd.GeoDataFrame([fields(one.tags) for one in roads], geometry=lines, crs=WGS84)


def tagged_forms(roads, folder):
    """Yield the roads as lines with OSM's tags, in each format of vectors."""
    table = table_of(roads)
    for name in ("a.geojson", "a.geojsonl", "a.fgb", "a.kml", "a.shp", "a.gdb"):
        table.to_file(folder / name, driver="LIBKML" if name.endswith("kml") else None)
        yield folder / name
    table.to_crs("EPSG:3857").to_file(folder / "mercator.gpkg")
    table.to_parquet(folder / "a.parquet")
    table.to_wkt(rounding_precision=7).to_csv(folder / "a.csv", index=False)
    yield from (folder / name for name in ("mercator.gpkg", "a.parquet", "a.csv"))
    yield zipped(folder / "geojson.zip", [folder / "a.geojson"])
    yield saved(folder / "a.geojson.gz", gzip.compress((folder / "a.geojson").read_bytes()))

    def packed(tags):
        rest = ",".join(f'"{key}"=>"{value}"' for key, value in tags.items() if key != "highway")
        return {"highway": tags.get("highway"), "other_tags": rest}

    table_of(roads, packed).to_file(folder / "ogr2ogr.gpkg")
    yield folder / "ogr2ogr.gpkg"


def geofabrik_fields(tags):
    flags = {key: "T" if key in tags else "F" for key in ("bridge", "tunnel")}
    oneway = {"yes": "F", "-1": "T"}.get(tags.get("oneway"), "B")
    kind = tags.get("highway") or tags["railway"]
    return {"osm_id": "1", "fclass": kind, "name": tags.get("name"), "oneway": oneway, **flags} | {
        "layer": int(tags.get("layer", 0))
    }


def geofabrik_zip(roads, folder):
    for layer, key in (("roads", "highway"), ("railways", "railway")):
        chosen = [one for one in roads if key in one.tags]
        table_of(chosen, geofabrik_fields).to_file(folder / f"gis_osm_{layer}_free_1.shp")
    frame([box(0, 0, 9, 9)], fclass="building").to_file(folder / "gis_osm_buildings_a_free_1.shp")
    return zipped(folder / "town-latest-free.shp.zip", folder.glob("gis_osm_*"))


def overture_fields(tags):
    kind, is_link, _ = tags.get("highway", "standard_gauge").partition("_link")
    flags = [f"is_{key}" for key in ("bridge", "tunnel") if key in tags]
    heading = {"yes": "backward", "-1": "forward"}.get(tags.get("oneway"))
    return {
        "subtype": "road" if "highway" in tags else "rail",
        "class": kind,
        "subclass": "link" if is_link else tags.get("service"),
        "names": {"primary": tags["name"]} if "name" in tags else None,
        "connectors": [{"connector_id": "a", "at": 0.0}, {"connector_id": "b", "at": 1.0}],
        "road_flags": [{"values": flags}] if flags else None,
        "level_rules": [{"value": int(tags["layer"])}] if "layer" in tags else None,
        "access_restrictions": [{"access_type": "denied", "when": {"heading": heading}}] if heading else None,
    }


def overture_forms(roads, folder):
    table = table_of(roads, overture_fields)
    table.to_parquet(folder / "segments.parquet")
    nested = ["names", "connectors", "road_flags", "level_rules", "access_restrictions"]
    as_json = {column: table[column].map(json.dumps, na_action="ignore") for column in nested}
    table.assign(**as_json).to_file(folder / "segments.gpkg")
    yield from (folder / "segments.parquet", folder / "segments.gpkg")
    yield saved(folder / "segments.geojson", table.to_json())


def osmnx_forms(roads, folder):
    import osmnx

    source = saved(folder / "highways.osm", xml(xml_elements([one for one in roads if "highway" in one.tags])))
    graph = osmnx.graph_from_xml(source, retain_all=True)
    osmnx.save_graph_geopackage(graph, folder / "undirected.gpkg")
    osmnx.save_graph_geopackage(osmnx.project_graph(graph), folder / "directed.gpkg", directed=True)
    osmnx.save_graphml(osmnx.graph_from_xml(source, simplify=False, retain_all=True), folder / "a.graphml")
    yield from (f"{folder}/undirected.gpkg#edges", folder / "directed.gpkg", folder / "a.graphml")


def city_fields(tags):
    return pd.Series({
        "FULLNAME": tags.get("name"),
        "KIND": f"Class {tags.get('highway', 'rail').upper()}",
        "DIR": {"yes": "FT", "-1": "TF"}.get(tags.get("oneway"), "B"),
        "Z": int(tags.get("layer", "bridge" in tags)),
        "TUNNEL": "Y" if "tunnel" in tags else "N",
    })  # fmt: skip
