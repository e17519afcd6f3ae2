"""As much of Cloud Storage's JSON API as reading and writing whole objects takes, with generations, on loopback."""

import json
import re
from http.server import BaseHTTPRequestHandler
from itertools import count
from typing import ClassVar
from urllib.parse import parse_qsl, unquote, urlsplit


class Storage(BaseHTTPRequestHandler):
    objects: ClassVar = {}
    generations = count(1)
    before_download: ClassVar = []

    def do_GET(self):
        path, query = self.place()
        if "/o/" not in path:
            return self.listing(query.get("prefix", ""), query.get("delimiter"))
        name, is_download = path.partition("/o/")[2], query.get("alt") == "media"
        while is_download and self.before_download:
            self.before_download.pop()()
        generation, data = self.objects.get(name, (None, b""))
        if generation is None or int(query.get("generation", generation)) != generation:
            return self.answer(404, {"error": {"code": 404, "message": "No such object"}})
        first = int(re.match(r"bytes=(\d+)", self.headers.get("Range", "bytes=0"))[1])
        return (
            self.answer(200, self.about(name))
            if not is_download
            else self.answer(200 if first < len(data) else 416, data[first:])
        )

    def do_POST(self):
        parts = re.split(rb"\r\n--=+\d+==", self.rfile.read(int(self.headers["Content-Length"])))
        about, data = (part.partition(b"\r\n\r\n")[2] for part in parts[:2])
        name = json.loads(about)["name"]
        if int(self.place()[1]["ifGenerationMatch"]) != self.objects.get(name, [0])[0]:
            return self.answer(412, {"error": {"code": 412, "message": "Precondition failed"}})
        self.objects[name] = next(self.generations), data
        return self.answer(200, self.about(name))

    def listing(self, prefix, delimiter):
        names = [name for name in self.objects if name.startswith(prefix)]
        deeper = {
            name: prefix + name[len(prefix) :].partition("/")[0] + "/"
            for name in names
            if delimiter and "/" in name[len(prefix) :]
        }
        self.answer(
            200, {"items": [self.about(name) for name in names if name not in deeper], "prefixes": [*deeper.values()]}
        )

    def about(self, name):
        generation, data = self.objects[name]
        return {
            "name": name,
            "generation": str(generation),
            "size": str(len(data)),
            "updated": "2024-05-01T10:00:00.000Z",
        }

    def place(self):
        parts = urlsplit(self.path)
        return unquote(parts.path), dict(parse_qsl(parts.query))

    def answer(self, status, body):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass
