"""Secrets from a real OpenBao, with each kind of login."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import requests
from conftest import ADMIN_TOKEN, BINARY, Keyward, eventually, free_port, pause, serving
from joserfc import jwt
from joserfc.jwk import RSAKey

ROOT = "root-token-of-the-tests"


class Bao:
    def __init__(self, stack):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        command = [Path(sys.executable).with_name("bao"), "server", "-dev", "-dev-no-store-token"]
        command += [f"-dev-listen-address=127.0.0.1:{port}", "-log-level=error"]
        stack.enter_context(serving(command, port, {"BAO_DEV_ROOT_TOKEN_ID": ROOT}))
        eventually(lambda: self.send("secret/data/api", data={"key": "first-key"}).ok)
        policy = 'path "secret/data/api" { capabilities = ["read"] }'
        self.write("sys/policies/acl/keyward", policy=policy)

    def send(self, path, **fields):
        return requests.post(f"{self.url}/v1/{path}", json=fields, headers={"X-Vault-Token": ROOT})

    def write(self, path, **fields):
        response = self.send(path, **fields)
        assert response.ok, response.text
        return response.content and response.json()


def token(bao, folder, server):
    made = bao.write("auth/token/create", policies=["keyward"], period="4s")
    (folder / "token").write_text(made["auth"]["client_token"] + "\n")
    return {"token": {"file": "token"}}


def approle(bao, folder, server):
    bao.write("sys/auth/approle", type="approle")
    role = "auth/approle/role/keyward"
    bao.write(role, token_policies="keyward", token_max_ttl="2s", role_id="keyward-role")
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
        ("secret/api", ROOT, "secret/extapi#password"),
    ],
)
def test_check_names_the_cause(reference, login, why, bao, tmp_path, server):
    proxy, _ = before(tmp_path, server, bao, {"token": login}, reference)
    check = subprocess.run([BINARY, "check", "-c", proxy.config], capture_output=True, text=True)
    assert check.returncode == 78 and why in check.stderr and login not in check.stderr
