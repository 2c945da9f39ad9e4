"""Keys in addresses of any legal shape: only the server gets them, and the rest of the address survives."""

import logging
import pickle
import random
import string
import traceback
import zipfile
from urllib.parse import quote, unquote

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import flows
from flows.cli import app
from roadcore import RoadcoreError
from roadcore.links import Link
from roadcore.synthetic_town import generate_town, write_raster
from tests.servers import PAGE, as_ranges

NAMES = [
    "orthophoto_city_2021_rgb",
    "Murang'a",
    "São Paulo 2020",
    "a(1),b",
    "x+y=z",
    "a%20b",
    "~me",
    "a@b",
    "東京",
    "$!*",
]
KEYS = st.randoms(use_true_random=False).map(
    lambda own: "".join(random.Random(own.random()).choices(string.ascii_letters + string.digits, k=30)) + "7q"
)


@st.composite
def addresses(draw):
    """An address with `{}` for its host, the key that is in it, and what must be left of its path."""
    key, folders = draw(KEYS), draw(st.lists(st.sampled_from(NAMES), max_size=3))
    path = "".join(f"/{name}" for name in folders) + f"/{draw(st.sampled_from(NAMES))}.tif"
    odd = draw(st.text("'\" !$()*+,;=:@/?", max_size=3))
    address = draw(
        st.sampled_from(
            [
                f"{{}}{path}?sig={key}",
                f"{{}}{path}?a={odd}&X-Amz-Signature={key}{odd}&b=1",
                f"{{}}{path}?{key}",
                f"{{}}{path}?v=1#{key}",
                f"{{}}{path};jsessionid={key}",
                f"{{}}/{key}{path}",
                f"{key}@{{}}{path}",
                f"me:{quote(odd, safe='')}{key}@{{}}{path}",
            ]
        )
    )
    return f"http://{address}", key, path


@settings(max_examples=300)
@given(addresses(), st.sampled_from(["h.example", "h.example:8080", "[::1]:80"]))
def test_a_link_shows_all_but_its_key(drawn, host):
    address, key, path = drawn
    link = pickle.loads(pickle.dumps(Link(address.format(host))))
    assert key not in f"{link} {link!r} {[link]}"
    assert (link.startswith(f"http://{host}/"), link.endswith(f"{path}?***")) == (True, True)
    assert link.whole == address.format(host)


@pytest.mark.parametrize("name", [*NAMES, "m_4207131_se_19_060_20210904", "S2B_MSIL2A_20230101T153619_N0509_R068"])
def test_an_address_with_no_key_is_shown_whole(name):
    address = f"https://h.example/{name}/{name}.tif"
    assert str(Link(address)) == address


@pytest.fixture(scope="module")
def mask(tmp_path_factory):
    town = generate_town(blocks=2)
    picture = np.dstack([40 + town.mask(1) * np.uint8(170)] * 3)
    return write_raster(tmp_path_factory.mktemp("links") / "a.tif", picture, town.grid(1)).read_bytes()


def contents(file):
    if not zipfile.is_zipfile(file):
        return file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        return b"".join(map(archive.read, archive.namelist()))


@pytest.mark.parametrize("failure", [None, PAGE, (403, {}, b""), (503, {}, b""), "later", "nonsense"], ids=str)
def test_a_key_is_in_no_output_log_or_error(server, mask, tmp_path_factory, caplog, capfd, failure):
    def answer(request):
        if failure is None or (failure == "later" and request.headers["Range"] == "bytes=0-1023"):
            return as_ranges(mask, request)
        return {"later": (500, {}, b""), "nonsense": as_ranges(b"II*\0" * 999, request)}.get(str(failure), failure)

    @settings(max_examples=8 if failure else 4)
    @given(addresses())
    def holds(drawn):
        address, key, path = drawn
        out, source = tmp_path_factory.mktemp("out"), address.format(server.url.removeprefix("http://"))
        try:
            run = flows.run(imagery=source, out=out, fetching={"backoff_s": 0, "requests_per_s": 1000, "retries": 1})
            said = run.manifest["settings"]["imagery"]
        except RoadcoreError:
            said = traceback.format_exc()
        assert (path in said, "Traceback" in said) == (True, failure is not None)
        assert unquote(path) in unquote(server.asked[-1].path)
        assert key not in said + caplog.text + "".join(capfd.readouterr())
        assert [file for file in out.rglob("*") if file.is_file() and key.encode() in contents(file)] == []

    server.answer = answer
    caplog.set_level(logging.DEBUG)
    holds()


@pytest.mark.parametrize("option", ["osm", "areas", "population", "buildings", "parcels", "width.survey", "out"])
def test_an_address_where_a_file_is_wanted_keeps_its_key(tmp_path, option):
    with pytest.raises(RoadcoreError, match="local file") as raised:
        flows.run(**{"osm": __file__, "out": tmp_path} | {option: "https://h.example/it's a.gpkg?sig=sekret"})
    assert "sekret" not in str(raised.value) + "".join(file.read_text() for file in tmp_path.rglob("*.json"))


@pytest.mark.parametrize("words", [("report", "{}", "--out", "a"), ("run", "{}"), ("compare", "a", "{}")], ids=str)
def test_a_command_refuses_an_address_in_place_of_a_path(words):
    result = CliRunner().invoke(app, [word.format("https://me:sekret@h.example/a b?sig=sekret") for word in words])
    assert "Download https://h.example/a b?*** first" in str(result.exception)
