"""As much of Cloud Storage's JSON API as reading, writing and deleting objects takes, with generations, on loopback."""

import base64
import json
import re
import time
from http.server import BaseHTTPRequestHandler
from itertools import count
from typing import ClassVar
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import google_crc32c


class Storage(BaseHTTPRequestHandler):
    objects: ClassVar = {}
    generations = count(1)
    before_download: ClassVar = []
    seconds_between_writes = 0
    """To one name. The real one allows a write a second."""
    written: ClassVar = {}
    throttled: ClassVar = []

    def do_GET(self):
        path, query = self.place()
        if "/o" not in path.partition("/b/")[2]:
            return self.answer(200, {"name": path.rpartition("/")[2]})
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
        (path, query), body = self.place(), self.body()
        if path.startswith("/batch"):
            return self.delete_all(re.findall(r"DELETE \S+/o/([^?\s]+)", body.decode()))
        if query["uploadType"] == "resumable":
            session = urlencode(query | {"name": json.loads(body)["name"]})
            return self.answer(200, {}, Location=f"http://{self.headers['Host']}/upload?{session}")
        about, data = (part.partition(b"\r\n\r\n")[2] for part in re.split(rb"\r\n--=+\d+==", body)[:2])
        return self.store(json.loads(about)["name"], data)

    def do_PUT(self):
        """All of a resumable upload at once."""
        self.store(self.place()[1]["name"], self.body())

    def do_DELETE(self):
        self.answer(204 if self.objects.pop(self.place()[0].partition("/o/")[2], None) else 404, b"")

    def store(self, name, data):
        generation = self.objects.get(name, [0])[0]
        if int(self.place()[1].get("ifGenerationMatch", generation)) != generation:
            return self.answer(412, {"error": {"code": 412, "message": "Precondition failed"}})
        if generation and time.monotonic() < self.written[name] + self.seconds_between_writes:
            self.throttled.append(name)
            return self.answer(429, {"error": {"code": 429, "message": "The object exceeded the rate limit"}})
        self.objects[name], self.written[name] = (next(self.generations), data), time.monotonic()
        return self.answer(200, self.about(name))

    def delete_all(self, names):
        statuses = ["204 No Content" if self.objects.pop(unquote(name), None) else "404 Not Found" for name in names]
        parts = [f"--b\r\nContent-Type: application/http\r\n\r\nHTTP/1.1 {status}\r\n\r\n\r\n" for status in statuses]
        self.answer(200, f"{''.join(parts)}--b--".encode(), **{"Content-Type": "multipart/mixed; boundary=b"})

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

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
            "crc32c": base64.b64encode(google_crc32c.Checksum(data).digest()).decode(),
            "size": str(len(data)),
            "updated": "2024-05-01T10:00:00.000Z",
        }

    def place(self):
        parts = urlsplit(self.path)
        return unquote(parts.path), dict(parse_qsl(parts.query))

    def answer(self, status, body, **headers):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(data))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass
