"""A small API behind Basic auth, for trying Keyward. See docs/getting-started.md.

Usage: API_PASSWORD=... python3 sample_api.py PORT
"""

import base64
import json
import os
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

LOGIN = "Basic " + base64.b64encode(f"svc:{os.environ['API_PASSWORD']}".encode()).decode()
RESOURCES: dict[str, object] = {
    "/v1": {"name": "sample API"},
    "/v1/orders": [{"id": 1, "item": "desk"}, {"id": 2, "item": "lamp"}],
    "/v1/invoices": [{"order": 1, "total": 240}],
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        resource = RESOURCES.get(self.path.split("?")[0].rstrip("/"))
        if self.headers.get("Authorization") != LOGIN:
            self.respond(401, {"error": "wrong user name or password"})
        elif resource is None:
            self.respond(404, {"error": "not found"})
        else:
            self.respond(200, resource)

    def respond(self, status: int, content: object) -> None:
        body = json.dumps(content).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
