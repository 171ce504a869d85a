"""Secrets from a real OpenBao, with each kind of login."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import requests
from conftest import ADMIN_TOKEN, BINARY, Keyward, eventually, free_port, pause, relay, serving
from joserfc import jwt
from joserfc.jwk import RSAKey

BAO = Path(sys.executable).with_name("bao")
ROOT = "root-token-of-the-tests"


class Bao:
    def __init__(self, stack):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        command = [BAO, "server", "-dev", "-dev-no-store-token"]
        command += [f"-dev-listen-address=127.0.0.1:{port}", "-log-level=error"]
        stack.enter_context(serving(command, port, {"BAO_DEV_ROOT_TOKEN_ID": ROOT}))
        eventually(lambda: self.send("secret/data/api", data={"key": "first-key"}).ok)
        policy = 'path "secret/data/api" { capabilities = ["read"] }'
        self.write("sys/policies/acl/keyward", policy=policy)

    def send(self, path, **fields):
        return requests.post(f"{self.url}/v1/{path}", json=fields, headers={"X-Vault-Token": ROOT})

    def tokens(self):
        """Returns how many live tokens there are, apart from the root token."""
        url = f"{self.url}/v1/auth/token/accessors?list=true"
        return len(requests.get(url, headers={"X-Vault-Token": ROOT}).json()["data"]["keys"]) - 1

    def write(self, path, **fields):
        response = self.send(path, **fields)
        assert response.ok, response.text
        return response.content and response.json()


def token(bao, folder, server):
    made = bao.write("auth/token/create", policies=["keyward"], period="4s")
    (folder / "token").write_text(made["auth"]["client_token"] + "\n")
    return {"token": {"file": "token"}}


def approle(bao, folder, server, life="2s"):
    bao.write("sys/auth/approle", type="approle")
    role = "auth/approle/role/keyward"
    bao.write(role, token_policies="keyward", token_max_ttl=life, role_id="keyward-role")
    secret_id = bao.write(f"{role}/secret-id")["data"]["secret_id"]
    return {"approle": {"role_id": "keyward-role", "secret_id": secret_id}}


def kubernetes(bao, folder, server):
    """Sets up the Kubernetes login. OpenBao verifies the token with a mock of the cluster's API."""
    name, uid = "system:serviceaccount:default:keyward", "1f1c2a34-0000-4000-8000-000000000000"
    review = {"status": {"authenticated": True, "user": {"username": name, "uid": uid}}}
    cluster = server(lambda request, body: (201, "application/json", json.dumps(review).encode()))
    bao.write("sys/auth/kubernetes", type="kubernetes")
    roots = {"kubernetes_ca_cert": Path(requests.certs.where()).read_text()}
    bao.write("auth/kubernetes/config", kubernetes_host=cluster, disable_local_ca_jwt=True, **roots)
    bound = {"bound_service_account_names": "keyward", "bound_service_account_namespaces": "*"}
    bao.write("auth/kubernetes/role/keyward", token_policies="keyward", **bound)
    pod = {"namespace": "default", "serviceaccount": {"name": "keyward", "uid": uid}}
    now = int(time.time())
    claims = {"sub": name, "iat": now, "nbf": now, "exp": now + 600, "kubernetes.io": pod}
    (folder / "jwt").write_text(jwt.encode({"alg": "RS256"}, claims, RSAKey.generate_key()))
    return {"kubernetes": {"role": "keyward", "token": {"file": "jwt"}}}


@pytest.fixture
def bao(stack):
    return Bao(stack)


def before(folder, server, bao, login, reference="secret/api#key"):
    sent = []

    def answer(request, body):
        sent.append(request.headers["Authorization"])
        return 200, "text/plain", b"ok"

    route = {"upstream": server(answer), "credential": {"bearer": {"vault": reference}}}
    proxy = Keyward(folder, {"api": route})
    proxy.configure(vault={"url": bao.url, "refresh": "1s", **login})
    return proxy, sent


def start(stack, proxy, sent):
    """Starts Keyward. The returned function makes a call and returns the credential that the
    upstream received.
    """
    stack.enter_context(serving([BINARY, "run", "-c", proxy.config], proxy.port))
    headers = {"auth-token": proxy.token()}

    def call():
        assert requests.get(f"{proxy.url}/api", headers=headers).status_code == 200
        return sent[-1]

    return call


@pytest.mark.parametrize("login", [token, approle, kubernetes])
def test_a_changed_secret_is_taken_up_and_no_call_fails(login, bao, stack, tmp_path, server, capfd):
    proxy, sent = before(tmp_path, server, bao, login(bao, tmp_path, server))
    call = start(stack, proxy, sent)
    assert call() == "Bearer first-key"
    pause(5)  # Wait until the first OpenBao token would have expired.
    assert proxy.metric("vault_failing") == 0
    bao.write("secret/data/api", data={"key": "second-key"})
    eventually(lambda: call() == "Bearer second-key")
    assert "-key" not in "".join(capfd.readouterr())


def test_the_last_value_serves_while_it_is_sealed(bao, stack, tmp_path, server):
    proxy, sent = before(tmp_path, server, bao, {"token": ROOT})
    call = start(stack, proxy, sent)
    bao.write("sys/seal")
    eventually(lambda: proxy.metric("vault_failing") == 1)
    console = requests.Session().post(f"{proxy.admin}/login", {"token": ADMIN_TOKEN})
    assert "their last values serve" in console.text

    reload = subprocess.run([BINARY, "reload", "-c", proxy.config], capture_output=True, text=True)
    assert reload.returncode == 0 and "the last value serves" in reload.stderr
    assert call() == "Bearer first-key"
    supervisor = subprocess.check_output(["pgrep", "-f", f"run -c {proxy.config}"]).strip()
    workers = subprocess.check_output(["pgrep", "-P", supervisor], text=True).split()
    for worker in workers:
        os.kill(int(worker), signal.SIGKILL)
    eventually(lambda: not any(Path("/proc", worker).exists() for worker in workers))
    assert call() == "Bearer first-key"


@pytest.mark.parametrize(
    ("reference", "login", "why"),
    [
        ("secret/api#kye", ROOT, "no text in this field"),
        ("secret/data/api#key", ROOT, "without data/"),
        ("secret/api#key", "a-wrong-token", "check the login and its policy"),
        ("nowhere/api#key", ROOT, "check the mount"),
        ("secret/api", ROOT, "secret/extapi#password"),
    ],
)
def test_check_names_the_cause(reference, login, why, bao, tmp_path, server):
    proxy, _ = before(tmp_path, server, bao, {"token": login}, reference)
    check = subprocess.run([BINARY, "check", "-c", proxy.config], capture_output=True, text=True)
    assert check.returncode == 78 and why in check.stderr and login not in check.stderr


def command(proxy, *words):
    return subprocess.run([BINARY, "-c", proxy.config, *words], capture_output=True, text=True)


def relayed(server, bao, fault=lambda request: None):
    """Puts a relay in front of the vault. Returns its URL and a list of the paths that it gets."""
    paths = []
    return server(
        relay(bao.url, lambda request: paths.append(request.path) or fault(request))
    ), paths


def test_an_outage_at_the_start_is_not_a_config_error(bao, tmp_path, server):
    proxy, _ = before(tmp_path, server, bao, {"token": ROOT})
    bao.write("sys/seal")
    started = command(proxy, "run")
    assert started.returncode == 1 and "it is sealed" in started.stderr
    proxy.configure(vault={"url": bao.url, "token": {"file": "not-written-yet"}})
    assert command(proxy, "run").returncode == 1
    proxy.configure(threads="many")
    assert command(proxy, "run").returncode == 78


def test_a_stale_secret_id_costs_one_login(bao, stack, tmp_path, server):
    login = approle(bao, tmp_path, server)["approle"]
    good, secret_id = login["secret_id"], tmp_path / "secret-id"
    url, paths = relayed(server, bao)
    login = {"url": url, "approle": login | {"secret_id": {"file": "secret-id"}}}
    routes = {
        f"r{n}": {"upstream": url, "credential": {"bearer": {"vault": f"secret/{n}#key"}}}
        for n in range(5)
    }
    many = Keyward(tmp_path, routes)
    many.configure(vault=login)
    secret_id.write_text("stale")
    check = command(many, "check")
    assert check.returncode == 78 and "check role_id and secret_id" in check.stderr
    assert paths == ["/v1/auth/approle/login"]

    # A container runtime restarts the service whatever its exit code.
    assert [command(many, "run").returncode for _ in range(6)] == [78] * 6
    assert len(paths) == 1 + 3

    secret_id.write_text(good)
    proxy, sent = before(tmp_path, server, bao, login)
    start(stack, proxy, sent)
    secret_id.write_text("stale")
    eventually(lambda: proxy.metric("vault_failing") == 1)
    paths.clear()
    pause(4)
    assert paths == []
    secret_id.write_text(good)
    eventually(lambda: proxy.metric("vault_failing") == 0)


def test_a_configured_token_is_renewed_by_its_own_lifetime_and_never_revoked(bao, tmp_path, server):
    proxy, _ = before(tmp_path, server, bao, token(bao, tmp_path, server) | {"refresh": "1m"})
    with serving([BINARY, "run", "-c", proxy.config], proxy.port):
        pause(7)
    assert command(proxy, "check").returncode == 0


def test_no_token_is_left_behind(bao, tmp_path, server):
    url, paths = relayed(server, bao)
    proxy, _ = before(tmp_path, server, bao, approle(bao, tmp_path, server, "768h") | {"url": url})
    assert command(proxy, "check").returncode == 0
    with socket.create_server(("127.0.0.1", proxy.port)):
        assert "in use" in command(proxy, "run").stderr
    assert bao.tokens() == 0

    with serving([BINARY, "run", "-c", proxy.config], proxy.port):
        assert command(proxy, "reload").returncode == 0
        eventually(lambda: bao.tokens() == 1)
        paths.clear()
        bao.write("sys/policies/acl/keyward", policy='path "other" { capabilities = ["read"] }')
        eventually(lambda: paths.count("/v1/auth/token/lookup-self") >= 3)
        assert "/v1/auth/approle/login" not in paths
        assert "allow read on this path" in command(proxy, "reload").stderr
    assert bao.tokens() == 0


def test_a_token_from_a_caching_proxy_is_not_revoked(bao, stack, tmp_path, server):
    port, config = free_port(), tmp_path / "proxy.json"
    listener = {"tcp": {"address": f"127.0.0.1:{port}", "tls_disable": True}}
    config.write_text(
        json.dumps({"vault": {"address": bao.url}, "cache": {}, "listener": [listener]})
    )
    stack.enter_context(serving([BAO, "proxy", f"-config={config}", "-log-level=error"], port))
    login = approle(bao, tmp_path, server, "1h") | {"url": f"http://127.0.0.1:{port}"}
    proxy, _ = before(tmp_path, server, bao, login)
    assert [command(proxy, "check").returncode for _ in range(2)] == [0, 0]
    assert bao.tokens() == 1


def test_a_redirect_and_a_412_are_handled_as_vaults_client_handles_them(bao, tmp_path, server):
    faults = [412, 429]

    def lagging(request):
        if "/secret/" in request.path and faults:
            return faults.pop(), "application/json", b"{}"
        return None

    active, paths = relayed(server, bao, lagging)

    def standby(request, _):
        request.extra_headers = {"Location": active + request.path}
        return 307, "text/plain", b""

    login = approle(bao, tmp_path, server, "1h") | {"url": server(standby)}
    proxy, _ = before(tmp_path, server, bao, login)
    assert command(proxy, "check").returncode == 0
    assert [path.rsplit("/", 1)[1] for path in paths] == [
        "login",
        "api",
        "api",
        "api",
        "revoke-self",
    ]


@pytest.mark.parametrize(
    ("action", "word"), [("delete", "is deleted"), ("destroy", "is destroyed")]
)
def test_a_removed_version_is_named_as_the_cause(bao, tmp_path, server, action, word):
    proxy, _ = before(tmp_path, server, bao, {"token": ROOT})
    bao.write(f"secret/{action}/api", versions=[1])
    assert word in command(proxy, "check").stderr


def test_a_missing_service_account_token_says_what_to_change(bao, tmp_path, server):
    login = {"kubernetes": {"role": "keyward", "token": {"file": "missing"}}}
    proxy, _ = before(tmp_path, server, bao, login)
    assert "automountServiceAccountToken: true" in command(proxy, "check").stderr
