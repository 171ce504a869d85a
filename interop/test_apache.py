"""The `digest` credential, against Apache and httpbin, and sealed cookies."""

import hashlib
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
from conftest import BINARY, HERE, PASSWORD, USER, free_port, lag, serving

DIGEST = {"digest": {"username": USER, "password": PASSWORD}}
MODULES = "mpm_event authn_core authn_file authz_core authz_user auth_digest dav dav_fs".split()
MODULES += ["session", "session_cookie"]


@pytest.fixture
def apache(stack):
    """Starts Apache. Returns its URL and its folder, which its unprivileged user can reach."""
    root, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
    for name in ["", "files", "files/private", "files/shared", "files/session"]:
        (root / name).mkdir(exist_ok=True)
        (root / name).chmod(0o777)
    digest = hashlib.md5(f"{USER}:files:{PASSWORD}".encode()).hexdigest()
    (root / "digests").write_text(f"{USER}:files:{digest}\n")
    loads = (
        f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in MODULES
    )
    (root / "modules.conf").write_text("".join(loads))
    command = ["setsid", "/usr/sbin/apache2", "-DFOREGROUND", "-f", HERE / "upstreams/apache.conf"]
    stack.enter_context(serving(command, port, {"ROOT": str(root), "PORT": str(port)}))
    return f"http://127.0.0.1:{port}", root


def session(proxy):
    client = requests.Session()
    client.headers["auth-token"] = proxy.token()
    return client


@pytest.mark.parametrize("folder", ["private", "shared"])
def test_bodies_of_any_size_pass_also_after_a_nonce_has_expired(keyward, apache, folder):
    proxy = keyward(dav={"upstream": f"{apache[0]}/{folder}", "credential": DIGEST})
    client = session(proxy)
    for size in [3_000_000, 10, 0]:
        content = os.urandom(size)
        assert client.put(f"{proxy.url}/dav/é {size}?a=b", content).status_code == 201
        response = client.get(f"{proxy.url}/dav/é {size}")
        assert response.content == content and "Authentication-Info" not in response.headers
        lag(2.1)
    if folder == "private":
        assert client.put(f"{proxy.url}/dav/chunked", iter([b"a" * 100_000] * 9)).status_code == 201


def test_parallel_calls_to_two_servers_share_few_challenges(keyward, apache):
    url, root = apache
    (root / "files/private/a").write_text("a")
    servers = [url, url.replace("127.0.0.1", "localhost")]
    proxy = keyward(
        dav={"upstream": servers, "credential": DIGEST, "health": {"path": "/private/a"}}
    )
    headers = {"auth-token": proxy.token(), "Authorization": "Basic bXk6b3du"}

    def get(_):
        return requests.get(f"{proxy.url}/dav/private/a", headers=headers).text

    assert list(ThreadPoolExecutor(4).map(get, range(200))) == ["a"] * 200
    assert (root / "access.log").read_text().count(" 401") < 100
    assert proxy.json("check", "--upstreams")["ok"]


def test_a_wrong_password_costs_one_login_and_basic_is_told_to_use_digest(keyward, apache):
    url, root = apache
    wrong = {"digest": {"username": USER, "password": "not-the-password"}}
    proxy = keyward(
        wrong={"upstream": f"{url}/private", "credential": wrong},
        basic={"upstream": f"{url}/private"},
    )
    response = session(proxy).get(f"{proxy.url}/wrong/a")
    assert response.status_code == 401 and "WWW-Authenticate" not in response.headers
    assert (root / "error.log").read_text().count("password mismatch") == 1
    command = [BINARY, "-c", proxy.config]
    report = subprocess.run(
        [*command, "check", "--upstreams"], capture_output=True, text=True
    ).stdout
    assert (
        "check the secret" in report and "asks for Digest, which needs credential.digest" in report
    )
    assert b"Authorization: Digest ***" in subprocess.check_output(
        [*command, "explain", "GET", "/wrong"]
    )


def test_sha_256_works_and_an_echo_does_not_reveal_the_proof(keyward, httpbin):
    login = {"digest": {"username": USER, "password": "a-plain-password"}}
    proxy = keyward(bin={"upstream": httpbin, "credential": login})
    client = session(proxy)
    path = f"digest-auth/auth/{USER}/a-plain-password/SHA-256"
    assert client.get(f"{proxy.url}/bin/{path}").json()["authenticated"]
    echo = client.get(f"{proxy.url}/bin/headers").json()["headers"]["Authorization"]
    assert f'response="{"*" * 64}"' in echo


def test_a_sealed_session_works_through_keyward_and_not_at_apache(keyward, apache):
    url, root = apache
    (root / "files/session/login").write_text("")
    proxy = keyward(app={"upstream": f"{url}/session", "credential": DIGEST, "cookies": "seal"})
    client = session(proxy)
    assert requests.put(f"{proxy.url}/app/write", "a", headers=client.headers).status_code == 403
    assert client.get(f"{proxy.url}/app/login").ok
    assert client.put(f"{proxy.url}/app/write", "a").status_code == 201
    assert (
        requests.put(f"{url}/session/write", "b", cookies=dict(client.cookies)).status_code == 403
    )


def test_reads_that_need_no_login_do_not_hide_a_wrong_password(keyward, apache):
    url, root = apache
    (root / "files/shared/a").write_text("a")
    wrong = {"digest": {"username": USER, "password": "not-the-password"}}
    proxy = keyward(
        dav={"upstream": f"{url}/shared", "credential": wrong, "health": {"refusals": 2}}
    )
    client = session(proxy)
    statuses = [
        client.request(method, f"{proxy.url}/dav/a").status_code for method in ["PUT", "GET"] * 2
    ]
    assert statuses == [401, 200, 401, 502]
