"""Keyward against other people's clients and servers. Everything runs on loopback."""

import base64
import json
import os
import socket
import ssl
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import requests

BINARY = Path(__file__).parent.parent / "target/debug/keyward"
USER, PASSWORD = "svc", "s3cret~Pass>word?"
AUTHORIZATION = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
ADMIN_TOKEN = "admin-token-of-the-tests"
os.environ["no_proxy"] = "*"
for variable in ["HTTPS_PROXY", "https_proxy"]:
    os.environ.pop(variable, None)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def serving(command, port):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            assert process.poll() is None, f"{command} exited"
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait()


class Handler(BaseHTTPRequestHandler):
    """Passes every request to `answer`, which returns a status, a media type and a body."""

    def handle_any(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, media, content = self.server.answer(self, body)
        self.send_response(status)
        self.send_header("Content-Type", media)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = handle_any


class Keyward:
    def __init__(self, folder, routes):
        self.port, admin = free_port(), free_port()
        self.url, self.admin = f"http://127.0.0.1:{self.port}", f"http://127.0.0.1:{admin}"
        self.config = folder / "keyward.yaml"
        credential = {"basic": {"username": USER, "password": PASSWORD}}
        config = {
            "listen": f"127.0.0.1:{self.port}",
            "admin": {"listen": f"127.0.0.1:{admin}", "token": ADMIN_TOKEN},
            "routes": {
                name: {"path": f"/{name}", "credential": credential, **keys}
                for name, keys in routes.items()
            },
        }
        self.config.write_text(json.dumps(config))
        self.routes = [f"--route={name}" for name in routes]

    def grant(self, *flags):
        command = [BINARY, "-c", self.config, "grant", "create", "interop", "--json"]
        return json.loads(subprocess.check_output([*command, *self.routes, *flags]))

    def token(self, *flags):
        return requests.post(self.grant(*flags)["url"]).json()["access_token"]


@pytest.fixture
def stack():
    with ExitStack() as cleanups:
        yield cleanups


@pytest.fixture
def keyward(stack, tmp_path):
    """Starts Keyward with a route for each keyword, all with the same Basic credential."""

    def start(**routes):
        proxy = Keyward(tmp_path, routes)
        stack.enter_context(serving([BINARY, "run", "-c", proxy.config], proxy.port))
        return proxy

    return start


@pytest.fixture
def server(stack):
    """Starts a small HTTP server around a function, and returns its URL."""

    def start(answer):
        httpd = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        httpd.answer = answer
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        stack.callback(httpd.shutdown)
        return f"http://127.0.0.1:{httpd.server_port}"

    return start


@pytest.fixture(scope="session")
def httpbin():
    port = free_port()
    command = [sys.executable, "-m", "gunicorn", "--threads=4", f"--bind=127.0.0.1:{port}"]
    with serving([*command, "httpbin:app"], port):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def certificate(tmp_path):
    """Makes NAME.pem and NAME.key, with nothing but `openssl req -x509`."""

    def make(name, common_name, *more):
        command = f"openssl req -x509 -newkey rsa:2048 -nodes -keyout {name}.key -out {name}.pem"
        command = [*command.split(), "-subj", f"/CN={common_name}", *more]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / name

    return make


@pytest.fixture
def secure(stack):
    def start(identity, tune=lambda context: None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(f"{identity}.pem", f"{identity}.key")
        tune(context)
        httpd = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        httpd.socket = context.wrap_socket(httpd.socket, server_side=True)
        httpd.answer = lambda request, body: (200, "text/plain", b"ok")
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        stack.callback(httpd.shutdown)
        return f"https://localhost:{httpd.server_port}"

    return start
