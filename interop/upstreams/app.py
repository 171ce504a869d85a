"""A Flask API in which each handler returns its name in `X-Handler`.

The API honours the method and URL overrides that web frameworks commonly support.
"""

import io
from collections.abc import Iterable
from urllib.parse import parse_qs, unquote
from wsgiref.types import StartResponse, WSGIEnvironment

from flask import Flask, Response, request, send_file

api = Flask(__name__)
METHODS = ["GET", "POST", "PUT", "DELETE"]


def handler(**_: str) -> Response:
    return Response(headers={"X-Handler": f"{request.method} {request.endpoint}"})


for name, path in {
    "in": "/v1/in",
    "other": "/v1/other",
    "admin": "/v1/admin",
    "outside": "/outside",
    "public": "/v1/u/<id>/public",
    "mail": "/v1/u/<id>/mail",
}.items():
    for rule in (path, f"{path}/", f"{path}/<path:rest>"):
        api.add_url_rule(rule, name, handler, methods=METHODS)


@api.get("/echo")
def echo() -> Response:
    content = io.BytesIO(request.headers["Authorization"].encode())
    return send_file(content, "application/octet-stream", etag="echo")


def app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    in_query = parse_qs(environ["QUERY_STRING"]).get("_method", [environ["REQUEST_METHOD"]])[-1]
    environ["REQUEST_METHOD"] = environ.get("HTTP_X_HTTP_METHOD_OVERRIDE", in_query).upper()
    if original := environ.get("HTTP_X_ORIGINAL_URL"):
        environ["PATH_INFO"] = unquote(original.split("?")[0], "latin-1")
    return api(environ, start_response)
