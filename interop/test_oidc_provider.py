"""Tests the `oauth2` credential against oidc-provider. Its userinfo endpoint acts as the API."""

import subprocess
from pathlib import Path

import pytest
import requests
from conftest import BINARY, eventually, free_port, lag, serving

LOGIN = {"client_id": "keyward", "client_secret": "a secret: with/punctuation"}


@pytest.fixture
def provider(stack, tmp_path):
    port = free_port()
    script = Path(__file__).parent / "upstreams/provider.mjs"
    stack.enter_context(serving(["node", script, str(port), tmp_path / "first"], port))
    return f"http://127.0.0.1:{port}"


def route(provider, **keys):
    oauth = {"token_url": f"{provider}/token", **LOGIN, **keys}
    return {"upstream": provider, "credential": {"oauth2": oauth}}


def test_a_rotating_refresh_token_outlives_reloads_and_is_missed_when_revoked(
    keyward, provider, tmp_path
):
    proxy = keyward(api=route(provider, refresh_token={"file": "first"}))
    command = [BINARY, "-c", proxy.config]

    def call():
        return requests.get(f"{proxy.url}/api/me", headers={"auth-token": token})

    token = proxy.token()
    for _ in range(4):
        for _ in range(10):
            assert call().json() == {"sub": "operator"}
            lag(0.2)
        subprocess.run([*command, "reload"], check=True)

    spent = {"grant_type": "refresh_token", "refresh_token": (tmp_path / "first").read_text()}
    assert requests.post(f"{provider}/token", {**spent, **LOGIN}).json()["error"] == "invalid_grant"
    assert call().status_code in (401, 502)
    assert call().json()["code"] == "credential_unavailable"

    def check():
        return subprocess.run([*command, "check", "--upstreams"], capture_output=True).stdout

    eventually(lambda: b"the refresh token has been revoked" in check())


def test_its_errors_are_named(keyward, provider):
    proxy = keyward(
        scope=route(provider, refresh_token={"file": "first"}, scope="openid everything"),
        client=route(provider, client_secret="not the secret"),
    )
    command = [BINARY, "-c", proxy.config, "check", "--upstreams"]
    report = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    assert "invalid_scope: check scope" in report
    assert "invalid_client: check client_id" in report
