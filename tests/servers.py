"""A loopback HTTP server whose answers each test sets."""

import json
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from roadcore.sources.maps.read import read_map

PAGE = (200, {"Content-Type": "text/html"}, b"<html><body>Too busy</body></html>")


@dataclass
class Asked:
    method: str
    path: str
    headers: dict
    body: bytes


def as_json(content, status=200):
    return status, {"Content-Type": "application/json"}, json.dumps(content).encode()


def overpass_answer(osm_file):
    """What Overpass would answer for all the ways in a file."""
    ways = read_map(osm_file).ways
    elements = [
        {
            "type": "way",
            "id": int(w.osm_id),
            "version": 1,
            "nodes": w.nodes,
            "tags": json.loads(w.tags),
            "geometry": [{"lon": x, "lat": y} for x, y in w.geometry.coords],
        }
        for w in ways.itertuples()
    ]
    return {"osm3s": {"timestamp_osm_base": "2026-01-02T03:04:05Z"}, "elements": elements}


def as_ranges(content, request):
    if "Range" not in request.headers:
        return 200, {"Accept-Ranges": "bytes"}, content
    first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
    last = min(last, len(content) - 1)
    return 206, {"Content-Range": f"bytes {first}-{last}/{len(content)}"}, content[first : last + 1]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        asked = Asked(
            self.command, self.path, dict(self.headers), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        )
        self.server.asked.append(asked)
        status, headers, body = self.server.answer(asked)
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_POST = do_HEAD = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.asked = f"http://127.0.0.1:{self.server_port}", []
        self.answer = lambda _: (404, {}, b"")

    def reply_in_turn(self, *answers):
        """Give these answers, and then the last one again."""
        left = list(answers)
        self.answer = lambda _: left.pop(0) if len(left) > 1 else left[0]

    def handle_error(self, *_):
        pass

    def __enter__(self):
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
