"""Cross-origin pages in headless Chromium. Their steps are in page.mjs and course.mjs."""

import json
import os
import queue
import signal
import subprocess
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
import requests
from conftest import AUTHORIZATION

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --remote-debugging-port=0""".split()
FLAGS.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
if os.geteuid() == 0:
    FLAGS.append("--no-sandbox")

WORKERS_PAGE = b"""<script type="module">
const tries = [["/pub/sw.js"], ["/pub/sw.js", { scope: "/" }], ["/pub"]];
const all = await Promise.allSettled(tries.map((own) => navigator.serviceWorker.register(...own)));
fetch("/pub/result", { method: "POST", body: JSON.stringify(all.map((own) => own.status)) });
</script>"""


class Site:
    """Serves a page that loads scripts from this folder, and collects their posts to /result."""

    def __init__(self, server, folder):
        self.results, self.scripts, self.folder = queue.Queue(), [], folder
        self.origin = server(self.answer)

    def answer(self, request, body):
        if request.path == "/result":
            self.results.put(json.loads(body))
        if request.path[1:] in self.scripts:
            return 200, "text/javascript", (Path(__file__).parent / request.path[1:]).read_bytes()
        types = ("module" if name.endswith(".mjs") else "" for name in self.scripts)
        tags = map('<script type="{}" src="/{}"></script>'.format, types, self.scripts)
        return 200, "text/html", "".join(tags).encode()

    def visit(self, *scripts, **query):
        self.scripts = scripts
        profile = f"--user-data-dir={tempfile.mkdtemp(dir=self.folder)}"
        command = ["chromium", *FLAGS, profile, f"{self.origin}/?{urlencode(query)}"]
        with subprocess.Popen(command, start_new_session=True) as browser:
            try:
                return self.results.get(timeout=90)
            finally:
                os.killpg(browser.pid, signal.SIGKILL)


@pytest.fixture
def site(server, tmp_path):
    return Site(server, tmp_path)


def test_a_page_claims_calls_uploads_and_listens(keyward, httpbin, server, site, stack):
    done = threading.Event()

    def events(request, _):
        # The stream stays open, so the page gets the event only if nothing holds it back.
        request.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        request.wfile.write(f"data: {request.path}\n\n".encode())
        done.wait()
        raise ConnectionAbortedError

    cors = {"origins": [site.origin]}
    proxy = keyward(
        bin={"upstream": httpbin, "cors": cors},
        events={"upstream": server(events) + "/feed", "cors": cors, "token_query": "token"},
        closed={"upstream": httpbin, "cors": {"origins": ["https://other.example.com"]}},
    )
    stack.callback(done.set)
    assert site.visit("page.mjs", grant=proxy.grant("--uses=1")["url"], proxy=proxy.url) == {
        "call": "3",
        "upload": 200000,
        "refusal": [401, "invalid_token", "keyward; error=http_request_denied"],
        "upstream401": 401,
        "event": "/feed",
        "foreign": "blocked",
    }


def test_a_cmi5_course_reports_to_an_xapi_store(recipe, server, site):
    verbs = []

    def xapi_store(request, body):
        url = urlsplit(request.path)
        if request.headers["Authorization"] != AUTHORIZATION:
            return 401, "text/plain", b"no"
        if url.path == "/xapi/statements":
            statement = json.loads(body)
            verbs.append(statement["verb"]["id"].rsplit("/", 1)[1])
            answer = [statement["id"]]
        elif parse_qs(url.query).get("stateId") == ["LMS.LaunchData"]:
            answer = {"launchMode": "Normal", "moveOn": "Completed", "contextTemplate": {}}
        else:
            answer = {"languagePreference": "en-US"}
        return 200, "application/json", json.dumps(answer).encode()

    changes = {"https://courses.example.com": site.origin, "username: lms": "username: svc"}
    proxy = recipe("xapi", server(xapi_store), changes)
    scripts = ["node_modules/@xapi/cmi5/dist/Cmi5.umd.js", "course.mjs"]
    launch = {
        "fetch": proxy.grant(*proxy.flags)["url"],
        "endpoint": f"{proxy.url}/xapi/",
        "actor": '{"account":{"homePage":"https://lms.example.com","name":"learner"}}',
        "registration": "760e3480-ba55-4991-94b0-01820dbd23a2",
        "activityId": "https://lms.example.com/course",
    }
    assert site.visit(*scripts, **launch) == "finished"
    assert "401" in site.visit(*scripts, **launch)
    headers = {"auth-token": requests.post(proxy.grant(*proxy.flags)["url"]).json()["auth-token"]}
    assert requests.put(f"{proxy.url}/xapi/agents/profile", headers=headers).status_code == 403
    assert verbs == ["initialized", "completed", "terminated"]


def test_a_service_worker_stays_below_its_own_route(keyward, server, site):
    def upstream(request, body):
        if request.path.endswith("/result"):
            return site.answer(SimpleNamespace(path="/result"), body)
        if request.headers["Service-Worker"]:
            request.extra_headers = {"Service-Worker-Allowed": "/"}
            return 200, "text/javascript", b""
        return 200, "text/html", WORKERS_PAGE

    proxy = keyward(pub={"upstream": server(upstream), "access": "public"})
    site.origin = f"{proxy.url}/pub"
    assert site.visit() == ["fulfilled", "rejected", "rejected"]
