"""Tests the command-line tools' recipes with real servers. Run under `scripts/loopback-only`."""

import json
import os
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest
import requests
from conftest import AUTHORIZATION, HERE, PASSWORD, free_port, serving
from passlib.apache import HtpasswdFile

REFUSED = "does not allow this method and path"
BIN = Path(sys.executable).parent


@pytest.fixture
def run(tmp_path):
    """Runs a tool with none of this machine's settings, and returns all that it printed."""

    def start(*command, fails=False, cwd=tmp_path):
        env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "PIP_CONFIG_FILE": os.devnull}
        done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
        assert (done.returncode != 0) == fails, done.stdout + done.stderr
        return done.stdout + done.stderr

    return start


def test_curl_wget_and_urllib_log_in_when_they_are_asked(recipe, httpbin, run):
    proxy = recipe("rest", httpbin, {"/v1 ": "/basic-auth "})
    key, url = proxy.key(), f"{proxy.url}/api/svc/{urllib.parse.quote(PASSWORD)}"
    assert '"authenticated"' in run("curl", "-f", "--anyauth", "-u", f"x:{key}", url)
    assert '"authenticated"' in run("wget", "-qO-", "--user=x", f"--password={key}", url)
    passwords = urllib.request.HTTPPasswordMgrWithDefaultRealm()
    passwords.add_password(None, proxy.url, "x", key)
    opener = urllib.request.build_opener(urllib.request.HTTPBasicAuthHandler(passwords))
    assert json.load(opener.open(url))["authenticated"]
    assert REFUSED in run("curl", "-u", f"x:{key}", "-XDELETE", url)


def test_git_clones_and_pushes(recipe, server, run, tmp_path):
    def backend(request, body):
        if request.headers["Authorization"] != AUTHORIZATION:
            return 401, "text/plain", b"no"
        while request.headers["Transfer-Encoding"] and (size := int(request.rfile.readline(), 16)):
            body += request.rfile.read(size + 2)[:-2]
        path, _, query = request.path.partition("?")
        env = {f"HTTP_{k.upper().replace('-', '_')}": v for k, v in request.headers.items()}
        env |= {"PATH_INFO": path, "QUERY_STRING": query, "REQUEST_METHOD": request.command}
        env |= {"GIT_PROJECT_ROOT": str(tmp_path), "GIT_HTTP_EXPORT_ALL": "1", "REMOTE_USER": "svc"}
        env |= {"CONTENT_TYPE": request.headers["Content-Type"] or "", "PATH": os.environ["PATH"]}
        output = subprocess.check_output(["git", "http-backend"], input=body, env=env)
        head, content = output.split(b"\r\n\r\n", 1)
        return 200, head.decode().split("Content-Type: ")[1].splitlines()[0], content

    proxy = recipe("git", server(backend), {"x-access-token": "svc"})
    base = proxy.url.replace("//", f"//x:{proxy.key()}@") + "/git/acme"
    run("git", "init", "--bare", "acme/app.git")
    run("git", "clone", f"{base}/app.git")
    content = os.urandom(3 << 20)
    (tmp_path / "app/large").write_bytes(content)
    run("git", "-C", "app", "add", "large")
    run("git", "-C", "app", "-c", "user.name=t", "-c", "user.email=t@t.test", "commit", "-mlarge")
    run("git", "-C", "app", "push", "origin", "HEAD")
    run("git", "clone", f"{base}/app.git", "again")
    assert (tmp_path / "again/large").read_bytes() == content
    assert REFUSED in run("git", "clone", f"{base}/other.git", fails=True)


def test_twine_publishes_and_pip_installs(recipe, stack, run, tmp_path):
    port, passwords = free_port(), HtpasswdFile(tmp_path / "passwords", new=True)
    passwords.set_password("ci", PASSWORD)
    passwords.save()
    (tmp_path / "index").mkdir()
    options = f"run -i 127.0.0.1 -p {port} -a list,download,update --disable-fallback -P".split()
    command = [BIN / "pypi-server", *options, passwords.path, tmp_path / "index"]
    stack.enter_context(serving(command, port))
    proxy = recipe("pypi", f"http://127.0.0.1:{port}")

    wheel, info = tmp_path / "sample-1.0-py3-none-any.whl", "sample-1.0.dist-info"
    with zipfile.ZipFile(wheel, "w") as files:
        files.writestr("sample.py", "")
        files.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: sample\nVersion: 1.0\n")
        files.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        files.writestr(f"{info}/RECORD", "")
    twine = [
        BIN / "twine",
        "upload",
        "--verbose",
        f"--repository-url={proxy.url}/pypi/",
        "-ux",
        wheel,
    ]
    assert "out_of_scope" in run(*twine, "-p", proxy.key(), fails=True)
    run(*twine, "-p", proxy.key("--allow=POST /"))
    index = proxy.url.replace("//", f"//x:{proxy.key()}@") + "/pypi/simple"
    run(BIN / "pip", "install", "--disable-pip-version-check", "-i", index, "-t", "site", "sample")
    assert (tmp_path / "site/sample.py").exists()


def test_npm_publishes_and_installs(recipe, stack, run, tmp_path):
    port = free_port()
    config = {
        "storage": "storage",
        "auth": {"htpasswd": {"file": "passwords"}},
        "packages": {"**": {"access": "$authenticated", "publish": "$authenticated"}},
    }
    (tmp_path / "registry.yaml").write_text(json.dumps(config))
    options = ["-c", tmp_path / "registry.yaml", "-l", f"127.0.0.1:{port}"]
    stack.enter_context(serving([HERE / "node_modules/.bin/verdaccio", *options], port))
    url, user = f"http://127.0.0.1:{port}", {"name": "svc", "password": PASSWORD}
    token = requests.put(f"{url}/-/user/org.couchdb.user:svc", json=user).json()["token"]
    proxy = recipe("npm", url, NPM_TOKEN=token)

    def npm(key, *words, **more):
        base = f"{proxy.url}/npm/"
        settings = f"registry={base}\n{base[5:]}:_authToken={key}\nupdate-notifier=false\n"
        (tmp_path / ".npmrc").write_text(settings)
        return run("npm", *words, **more)

    package = {"name": "@acme/lib", "version": "1.0.0", "scripts": {"postinstall": "/bin/true"}}
    for folder, content in {"lib": package, "app": {}}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "package.json").write_text(json.dumps(content))
    assert REFUSED in npm(proxy.key(), "publish", cwd=tmp_path / "lib", fails=True)
    npm(proxy.key("--allow=PUT /@acme%2flib"), "publish", cwd=tmp_path / "lib")
    assert npm(proxy.key(), "view", "@acme/lib", "scripts.postinstall").strip() == "/bin/true"
    npm(proxy.key(), "install", "--no-audit", "@acme/lib", cwd=tmp_path / "app")
    assert f"{proxy.url}/npm/" in (tmp_path / "app/package-lock.json").read_text()


def test_litmus_passes_every_webdav_test(recipe, stack, run, tmp_path):
    port = free_port()
    (tmp_path / "root/shared").mkdir(parents=True)
    config = {
        "host": "127.0.0.1",
        "port": port,
        "verbose": 0,
        "provider_mapping": {"/files": str(tmp_path / "root")},
        "simple_dc": {"user_mapping": {"*": {"svc": {"password": PASSWORD}}}},
        "property_manager": True,
    }
    (tmp_path / "dav.json").write_text(json.dumps(config))
    stack.enter_context(serving([BIN / "wsgidav", "-c", tmp_path / "dav.json"], port))
    proxy = recipe("webdav", f"http://127.0.0.1:{port}")
    report = run("litmus", "-k", f"{proxy.url}/dav/shared/", "x", proxy.key())
    counts = [line.split(" run: ")[1].split() for line in report.splitlines() if " run: " in line]
    assert [sum(int(count[at]) for count in counts) for at in (0, 2)] == [104, 0], report
    assert REFUSED in run("curl", "-u", f"x:{proxy.key()}", "-XMKCOL", f"{proxy.url}/dav/other")


def echoing(server, document):
    """Starts an API that returns `document`, in which UP stands for its own origin."""

    def answer(request, body):
        text = json.dumps(document).replace("UP", f"http://{request.headers['Host']}")
        request.extra_headers = {"X-Received": body.decode()}
        return 200, "application/json", text.encode()

    return server(answer)


def test_the_rest_recipe_changes_paging_links_and_no_record(recipe, server):
    record = {
        "imageUrl": "/v1/a.png",
        "url": "UP/v1/a",
        "next": "UP/v1/b",
        "links": {"shop": "UP/v1"},
    }
    origin = echoing(server, record | {"next": "UP/v1/items?page=2", "items": [record]})
    proxy = recipe("rest", origin)
    page = requests.get(f"{proxy.url}/api/items", auth=("x", proxy.key())).json()
    stored = json.loads(json.dumps(record).replace("UP", origin))
    assert page == stored | {"next": f"{proxy.url}/api/items?page=2", "items": [stored]}


def test_the_xapi_recipe_pages_takes_a_beacon_and_changes_no_document(recipe, server):
    origin = echoing(
        server, {"more": "/xapi/statements/more/7", "statements": [{"id": "UP/xapi/a"}]}
    )
    proxy = recipe("xapi", origin, {"path: /xapi": "path: /lrs"})
    token = requests.post(proxy.grant(*proxy.flags)["url"]).json()["auth-token"]

    def get(path):
        response = requests.get(proxy.url + path, headers={"Authorization": f"Basic {token}"})
        assert response.json()["statements"] == [{"id": f"{origin}/xapi/a"}]
        return response.json()["more"]

    assert get(get("/lrs/statements")) == "/lrs/statements/more/7"
    assert get("/lrs/activities/state") == get("/lrs/about") == "/xapi/statements/more/7"
    form = urllib.parse.urlencode({"Authorization": f"Basic {token}", "content": "{}"})
    beacon = requests.post(f"{proxy.url}/lrs/statements?method=PUT", form)
    assert beacon.headers["X-Received"] == "content=%7B%7D"


def test_the_npm_recipe_leaves_a_record_alone_that_will_be_written_back(recipe, server):
    origin = echoing(server, {"versions": {"1.0.0": {"dist": {"tarball": "UP/a/-/a-1.0.0.tgz"}}}})
    proxy = recipe("npm", origin)
    for query, start in [("", f"{proxy.url}/npm"), ("?write=true", origin)]:
        record = requests.get(f"{proxy.url}/npm/a{query}", auth=("x", proxy.key())).json()
        assert record["versions"]["1.0.0"]["dist"]["tarball"] == f"{start}/a/-/a-1.0.0.tgz"
