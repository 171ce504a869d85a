"""Fixtures for testing Keyward with third-party clients and servers, all on loopback."""

import base64
import json
import os
import re
import shlex
import socket
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import boto3
import pytest
import requests

HERE = Path(__file__).parent
BINARY = HERE.parent / "target/debug/keyward"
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
def serving(command, port, env=None):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | (env or {}))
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


def pause(seconds):
    """Lets time pass, in a test which shows that nothing happens in that time."""
    time.sleep(seconds)


def lag(seconds):
    """Makes a simulated client or server slow or idle. The delay is an input of the test."""
    time.sleep(seconds)


def eventually(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := holds()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


class Handler(BaseHTTPRequestHandler):
    """Passes every request to `answer`, which returns a status, a media type and a body."""

    def handle_any(self):
        self.extra_headers = {}
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, media, content = self.server.answer(self, body)
        self.send_response(status)
        self.send_header("Content-Type", media)
        self.send_header("Content-Length", str(len(content)))
        for name, value in self.extra_headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_POST = do_PUT = handle_any


def relay(target, fault, verify=True):
    """Returns an `answer` for `Handler` that passes each request on to the URL `target`.

    It calls `fault` with the request first. If `fault` returns a response, that is sent instead.
    """

    def answer(request, body):
        if response := fault(request):
            return response
        sent = {"data": body, "headers": dict(request.headers), "allow_redirects": False}
        response = requests.request(request.command, target + request.path, **sent, verify=verify)
        kept = ["Link", "Location", "Replay-Nonce", "Retry-After"]
        request.extra_headers = {
            name: response.headers[name] for name in kept if name in response.headers
        }
        return response.status_code, response.headers.get("Content-Type", ""), response.content

    return answer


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

    def configure(self, **top):
        self.config.write_text(json.dumps(json.loads(self.config.read_text()) | top))

    def metric(self, name):
        page = requests.get(f"{self.admin}/metrics").text
        return float(re.search(rf"^keyward_{name}\S* (\S+)$", page, re.MULTILINE)[1])

    def json(self, *words):
        return json.loads(subprocess.check_output([BINARY, "-c", self.config, "--json", *words]))

    def grant(self, *flags):
        return self.json("grant", "create", "interop", *self.routes, *flags)

    def token(self, *flags):
        return requests.post(self.grant(*flags)["url"]).json()["access_token"]


class Recipe(Keyward):
    """A Keyward whose config comes from `keyward init`.

    The listener's address and the upstream's origin are replaced. `changes` maps any other text in
    the config to its replacement.
    """

    def __init__(self, folder, name, origin, changes):
        self.port, self.config, self.routes = free_port(), folder / f"{name}.yaml", []
        self.url = f"http://127.0.0.1:{self.port}"
        run, grant = self.json("init", name)["next"]
        self.secrets = {variable: PASSWORD for variable in re.findall(r"(\w+)=…", run)}
        self.flags = shlex.split(grant.split(" CLIENT ")[1])
        text = re.sub(r"upstream: https://[^/\s]+", f"upstream: {origin}", self.config.read_text())
        for old, new in {"127.0.0.1:8080": f"127.0.0.1:{self.port}", **changes}.items():
            assert old in text
            text = text.replace(old, new)
        self.config.write_text(text)

    def key(self, *flags):
        """Creates the grant that the recipe suggests, and returns its key."""
        return self.grant(*self.flags, *flags)["access_token"]


@pytest.fixture
def recipe(stack, tmp_path):
    def start(name, origin, changes=None, **secrets):
        proxy = Recipe(Path(tempfile.mkdtemp(dir=tmp_path)), name, origin, changes or {})
        run = serving([BINARY, "run", "-c", proxy.config], proxy.port, proxy.secrets | secrets)
        stack.enter_context(run)
        return proxy

    return start


@pytest.fixture
def stack():
    with ExitStack() as cleanups:
        yield cleanups


@pytest.fixture
def keyward(stack, tmp_path):
    """Starts Keyward with a route for each keyword, all with the same Basic credential."""

    def start(**routes):
        proxy = Keyward(tmp_path, routes)
        proxy.stack = stack
        stack.enter_context(serving([BINARY, "run", "-c", proxy.config], proxy.port))
        return proxy

    return start


@pytest.fixture
def server(stack):
    """Starts a small HTTP server that calls `answer` for each request, and returns its URL."""

    def start(answer):
        httpd = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        httpd.answer = answer
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        stack.callback(httpd.shutdown)
        return f"http://127.0.0.1:{httpd.server_port}"

    return start


def wsgi(app):
    port = free_port()
    command = [sys.executable, "-m", "gunicorn", "--threads=4", f"--bind=127.0.0.1:{port}"]
    with serving([*command, f"--pythonpath={HERE / 'upstreams'}", app], port):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(scope="session")
def httpbin():
    yield from wsgi("httpbin:app")


@pytest.fixture(scope="session")
def vendors():
    yield from wsgi("vendors:app")


@pytest.fixture
def certificate(tmp_path):
    """Creates the certificate NAME.pem and its key NAME.key with a plain `openssl req -x509`."""

    def make(name, common_name, *more):
        command = f"openssl req -x509 -newkey rsa:2048 -nodes -keyout {name}.key -out {name}.pem"
        command = [*command.split(), "-subj", f"/CN={common_name}", *more]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / name

    return make


@pytest.fixture
def secure(stack):
    def start(identity, tune=lambda context: None, answer=lambda *_: (200, "text/plain", b"ok")):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(f"{identity}.pem", f"{identity}.key")
        tune(context)
        httpd = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        httpd.socket = context.wrap_socket(httpd.socket, server_side=True)
        httpd.answer = answer
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        stack.callback(httpd.shutdown)
        return f"https://localhost:{httpd.server_port}"

    return start


REGION = "us-east-1"
POLICY = {
    "Version": "2012-10-17",
    "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}],
}


def aws_client(service, url, key="unused"):
    keys = {"aws_access_key_id": key, "aws_secret_access_key": "unused"}
    return boto3.client(service, endpoint_url=url, region_name=REGION, **keys)


@pytest.fixture(scope="module")
def moto():
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    # moto skips authentication only for the first three calls, which create the access key.
    command = ["env", "INITIAL_NO_AUTH_ACTION_COUNT=3", sys.executable, "-m", "moto.server"]
    with serving([*command, "-H", "127.0.0.1", "-p", str(port)], port):
        iam = aws_client("iam", url)
        iam.create_user(UserName="operator")
        iam.put_user_policy(
            UserName="operator", PolicyName="all", PolicyDocument=json.dumps(POLICY)
        )
        key = iam.create_access_key(UserName="operator")["AccessKey"]
        yield (
            url,
            {"access_key_id": key["AccessKeyId"], "secret_access_key": key["SecretAccessKey"]},
        )
