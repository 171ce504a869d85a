"""Tests upstreams that are reached through an egress proxy: tinyproxy or Squid."""

import base64
import os
import re
import subprocess
from pathlib import Path

import pytest
import requests
from conftest import AUTHORIZATION, BINARY, eventually, free_port, serving

LOGIN = "keyward:tunnel-password"


@pytest.fixture
def tinyproxy(stack, tmp_path):
    port, config = free_port(), tmp_path / "tinyproxy.conf"
    settings = [f"Port {port}", "Listen 127.0.0.1", f"BasicAuth {LOGIN.replace(':', ' ')}"]
    config.write_text("\n".join([*settings, f'LogFile "{tmp_path}/tinyproxy.log"', ""]))
    stack.enter_context(serving(["tinyproxy", "-d", "-c", config], port))
    return f"127.0.0.1:{port}"


def test_calls_token_requests_and_probes_are_tunnelled(
    keyward, tinyproxy, server, secure, certificate, tmp_path
):
    login = server(lambda *_: (200, "application/json", b'{"access_token":"from-the-tunnel"}'))
    api = secure(certificate("own", "localhost"))
    probed = server(lambda *_: (200, "text/plain", b""))
    oauth = {"token_url": login, "client_id": "keyward", "client_secret": "client-secret"}
    through = {"egress_proxy": f"http://{LOGIN}@{tinyproxy}"}
    proxy = keyward(
        api={"upstream": api, "ca": "own.pem", "credential": {"oauth2": oauth}, **through},
        probed={"upstream": probed, "health": {"path": "/"}, **through},
    )
    assert requests.get(f"{proxy.url}/api", headers={"auth-token": proxy.token()}).text == "ok"
    tunnels = [f"CONNECT {url.split('/')[2]} " for url in [api, login, probed]]
    eventually(lambda: all(line in (tmp_path / "tinyproxy.log").read_text() for line in tunnels))


def test_a_failure_has_a_code_for_the_client_and_a_cause_for_the_operator(keyward, tinyproxy):
    nowhere = f"http://127.0.0.1:{free_port()}"
    cases = {
        "anonymous": (f"http://{tinyproxy}", "wants a login"),
        "wrong": (f"http://keyward:wrong-password@{tinyproxy}", "refused the login"),
        "onward": (f"http://{LOGIN}@{tinyproxy}", "when asked for 127.0.0.1"),
        "down": (nowhere, "the egress proxy: Connection refused"),
    }
    routes = {name: {"upstream": nowhere, "egress_proxy": url} for name, (url, _) in cases.items()}
    proxy = keyward(**routes)
    command = [BINARY, "-c", proxy.config, "check", "--upstreams"]
    report = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    rows = {row.split()[0]: row for row in report.splitlines()}
    assert "-password" not in report
    for name, (_, cause) in cases.items():
        answer = requests.get(f"{proxy.url}/{name}", headers={"auth-token": proxy.token()})
        assert (answer.status_code, answer.json()["code"]) == (502, "egress_proxy_failed")
        assert cause in rows[name]


@pytest.fixture
def squid(stack, tmp_path):
    """Starts Squid with the access rules of Debian's config, and one more that forbids a path."""
    port, config = free_port(), tmp_path / "squid.conf"
    rules = re.findall(r"^(?:acl|http_access) .*", Path("/etc/squid/squid.conf").read_text(), re.M)
    rules = ["acl private urlpath_regex ^/private", "http_access deny private", *rules]
    settings = [f"http_port 127.0.0.1:{port}", "pid_filename none", "access_log none"]
    settings += ["cache_log /dev/null", "shutdown_lifetime 0 seconds", "pinger_enable off"]
    config.write_text("\n".join([*rules, *settings, ""]))
    path = {"PATH": os.environ["PATH"] + ":/usr/sbin"}
    stack.enter_context(serving(["squid", "-N", "-n", f"test{port}", "-f", config], port, path))
    return f"http://{LOGIN}@127.0.0.1:{port}"


def test_a_plain_upstream_is_reached_through_a_proxy_that_forbids_its_tunnel(
    keyward, squid, httpbin
):
    routes = {
        "bin": httpbin,
        "denied": f"{httpbin}/private",
        "down": f"http://127.0.0.1:{free_port()}",
    }
    proxy = keyward(
        **{name: {"upstream": url, "egress_proxy": squid} for name, url in routes.items()}
    )
    client = requests.Session()
    client.headers["auth-token"] = proxy.token()
    for size in [0, 10, 3_000_000]:
        echo = client.post(f"{proxy.url}/bin/anything/a%20b?c=1&show_env=1", "x" * size).json()
        assert (len(echo["data"]), echo["args"]["c"]) == (size, "1")
        assert "squid" in echo["headers"]["Via"] and "Proxy-Authorization" not in echo["headers"]
        assert "no-store" not in echo["headers"].get("Cache-Control", "")
        assert len(echo["headers"]["Authorization"]) == len(AUTHORIZATION)

    assert "no-store" in client.get(f"{proxy.url}/bin/headers").json()["headers"]["Cache-Control"]

    # Squid's error pages quote the request, with both logins.
    for name, code in [("denied", "egress_proxy_failed"), ("down", "upstream_failed")]:
        response = client.get(f"{proxy.url}/{name}")
        assert (response.status_code, response.json()["code"]) == (502, code)
        assert base64.b64encode(LOGIN.encode()).decode() not in response.text
    command = [BINARY, "-c", proxy.config, "check", "--upstreams"]
    report = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    assert f"the egress proxy: it does not allow {httpbin}" in report
