"""A stand-in for a schema registry on loopback, with the requests that a reader makes."""

import io
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro


def avro_bytes(schema, record):
    with io.BytesIO() as stream:
        fastavro.schemaless_writer(stream, schema, record)
        return stream.getvalue()


class Registry(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answers, self.requests, self.authorization = {}, [], None
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def register(self, schema, subject=None, **more):
        """Returns the header of the schema's messages."""
        number = len(self.answers) + 1
        answer = {"schema": json.dumps(schema), "id": number, "subject": subject, "version": 1, **more}
        self.answers[f"/subjects/{subject}/versions/1" if subject else f"/schemas/ids/{number}"] = answer
        return b"\0" + number.to_bytes(4, "big")


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(path := self.path.partition("?")[0])
        status, answer = 200, self.server.answers.get(path)
        if self.headers["Authorization"] != self.server.authorization:
            status, answer = 401, {"error_code": 401, "message": "Unauthorized"}
        elif answer is None:
            status, answer = 404, {"error_code": 40403, "message": "Schema not found"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *arguments):
        pass
