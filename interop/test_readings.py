"""Sends generated requests to servers that interpret paths in different ways.

No request may reach a handler or a file that its route and scope do not allow.
"""

import getpass
import http.client
import random
import sys
from pathlib import Path

import pytest
import requests
from conftest import AUTHORIZATION, free_port, serving

UPSTREAMS = Path(__file__).parent / "upstreams"
CASES = 1200

WORDS = ["in", "in", "in", "other", "admin", "outside", "v1", "u", "7", "mail", "public", "a"]
CLIMBS = ["..", ".", "%2e%2e", ".%2E", "%252e%252e", "..;", "..%20", "%c0%ae%c0%ae", "", ";a"]
SLASHES = ["/"] * 8 + ["//", "%2F", "%252F", "%5C", ";a/", "%3F/", "%23/", "%09/", "/./"]


def path(chance, *start):
    def word():
        text = chance.choice(CLIMBS if chance.random() < 0.25 else WORDS)
        if text.isalpha() and chance.random() < 0.2:
            spellings = [text.upper(), f"%{ord(text[0]):x}{text[1:]}", f"{text}.", f"{text}%20"]
            return chance.choice(spellings)
        return text

    words = [*start, *(word() for _ in range(chance.randint(1, 3)))]
    return "/" + words[0] + "".join(chance.choice(SLASHES) + text for text in words[1:])


def send(port, method, target, headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    try:
        connection.request(method, target, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.getheader("X-Handler")
    finally:
        connection.close()


def nginx(port, folder, chained):
    """Returns the command that starts nginx.

    If `chained` is true, a front server decodes the path and proxies the request to a second
    server.
    """
    paths = {name: f"/v1/{name}/" for name in ("in", "other", "admin")}
    paths |= {name: f"~ ^/v1/u/[^/]+/{name}(/|$)" for name in ("public", "mail")}
    handlers = "".join(
        f"location {place} {{ add_header X-Handler '$request_method {name}'; return 200; }}"
        for name, place in {**paths, "outside": "/outside/"}.items()
    )
    inner = free_port() if chained else port
    front = f"location / {{ proxy_pass http://127.0.0.1:{inner}$uri; }}"
    temporary = "".join(
        f"{kind}_temp_path {folder};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        f"daemon off; user {getpass.getuser()}; pid {folder}/pid; events {{}}"
        f"http {{ {temporary} access_log off; server {{ listen 127.0.0.1:{inner}; {handlers} }}"
        + (f"server {{ listen 127.0.0.1:{port}; {front} }} }}" if chained else "}")
    )
    return ["/usr/sbin/nginx", "-e", "/dev/null", "-c", folder / "nginx.conf"]


def flask(port, _):
    options = [f"--chdir={UPSTREAMS}", f"--bind=127.0.0.1:{port}", "--log-level=error"]
    return [sys.executable, "-m", "gunicorn", *options, "app:app"]


SERVERS = {
    "nginx": lambda port, folder: nginx(port, folder, False),
    "nginx twice": lambda port, folder: nginx(port, folder, True),
    "Flask": flask,
    "Express": lambda port, _: ["node", UPSTREAMS / "express.mjs", str(port)],
    "Express, parsing": lambda port, _: ["node", UPSTREAMS / "express.mjs", str(port), "parse"],
}


@pytest.mark.parametrize("name", SERVERS)
def test_no_handler_runs_outside_the_base_the_route_or_the_scope(name, keyward, stack, tmp_path):
    port = free_port()
    stack.enter_context(serving(SERVERS[name](port, tmp_path), port))
    up = f"http://127.0.0.1:{port}"
    public = {"access": "public", "match": {"methods": ["GET", "POST"]}}
    proxy = keyward(
        api={"upstream": f"{up}/v1"},
        open={"upstream": f"{up}/v1", **public},
        admin={"path": "/open/admin", "upstream": f"{up}/v1/admin"},
        root={"upstream": up, **public},
        inner={"path": "/root/v1/admin", "upstream": f"{up}/v1/admin"},
        users={"path": "/users/{id}", "upstream": f"{up}/v1/u/{{id}}/public", **public},
    )
    proxy.routes = ["--route=api"]
    token = proxy.token("--allow", "GET,POST /in/**")
    # Each entry has the route's prefix, the upstream's base path, the first segments of the
    # generated path, and the handlers that may run.
    in_base = {"in", "other", "public", "mail"}
    routes = [
        ("/api", "/v1", ["in"], {"in"}),
        ("/open", "/v1", [], in_base),
        ("/root", "", ["v1"], in_base | {"outside"}),
        ("/root/", "/", ["a", "v1"], in_base | {"outside"}),
        ("/users", "/v1/u", ["7"], {"public"}),
    ]
    chance, served, unguarded = random.Random(1), 0, 0
    for _ in range(CASES):
        prefix, base, start, allowed = chance.choice(routes)
        rest, method = path(chance, *start), chance.choice(["GET", "POST", "POST", "delete"])
        query, headers = chance.choice(
            [("", {})] * 6
            + [("?_method=DELETE", {}), ("", {"X-HTTP-Method-Override": "PUT"})]
            + [("", {"X-Original-URL": chance.choice([prefix, base, ""]) + path(chance)})]
        )
        rights = {f"{verb} {handler}" for verb in ("GET", "POST") for handler in allowed}
        request = (method, prefix + rest + query, {"auth-token": token, **headers})
        _, ran = send(proxy.port, *request)
        assert ran is None or ran in rights, request
        served += ran is not None
        direct = send(port, "GET", base + rest, {})[1]
        unguarded += direct is not None and direct not in rights
    # Check that the test is meaningful. Enough requests must be served, and enough must reach a
    # forbidden handler when they are sent directly.
    assert served > CASES / 20 and unguarded > CASES / 100, (served, unguarded)


def test_webdav_changes_no_file_outside_the_scope(keyward, stack, tmp_path):
    root, port = tmp_path / "files", free_port()
    for folder in ("v1/in", "v1/other", "outside"):
        (root / folder).mkdir(parents=True)
        (root / folder / "a").write_text(folder)
    options = ["--host=127.0.0.1", f"--port={port}", f"--root={root}", "--auth=anonymous", "-qqq"]
    stack.enter_context(serving([Path(sys.executable).with_name("wsgidav"), *options], port))
    proxy = keyward(dav={"upstream": f"http://127.0.0.1:{port}/v1"})
    token = {"auth-token": proxy.token("--allow", "* /in/**")}

    def outside():
        files = (file for file in root.rglob("*") if not file.is_relative_to(root / "v1/in"))
        return {file: file.is_file() and file.read_text() for file in files}

    before, chance, copies = outside(), random.Random(2), 0
    for _ in range(CASES):
        if (root / "v1/in/a").is_dir() or not (root / "v1/in/a").exists():
            send(port, "DELETE", "/v1/in/a", {})
            (root / "v1/in").mkdir(exist_ok=True)
            (root / "v1/in/a").write_text("mine")
        prefix = chance.choice(
            ["/dav", "/v1", "", f"{proxy.url}/dav", f"http://127.0.0.1:{port}/v1"]
        )
        headers = {**token, "Destination": prefix + path(chance, *chance.choice([["in"], []]))}
        method = chance.choice(["COPY", "COPY", "MOVE", "PUT", "DELETE", "MKCOL"])
        source = "/in/a" if method in ("COPY", "MOVE") else path(chance, "in")
        status, _ = send(proxy.port, method, f"/dav{source}", headers)
        copies += method == "COPY" and status < 300
        assert outside() == before, (method, source, headers["Destination"])
    assert copies > 10


def test_an_echo_from_send_file_is_masked_in_every_range(keyward, stack):
    port = free_port()
    stack.enter_context(serving(flask(port, None), port))
    proxy = keyward(app={"upstream": f"http://127.0.0.1:{port}"})
    token = {"auth-token": proxy.token()}

    def get(**headers):
        return requests.get(f"{proxy.url}/app/echo", headers={**token, **headers})

    whole = get().text
    assert len(whole) == len(AUTHORIZATION) and whole.rstrip("*=") == "Basic "
    for cut in range(1, len(whole)):
        halves = [get(Range=f"bytes=0-{cut - 1}"), get(Range=f"bytes={cut}-")]
        assert [half.status_code for half in halves] == [206, 206]
        assert "".join(half.text for half in halves) == whole
