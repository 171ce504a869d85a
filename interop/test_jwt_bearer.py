"""The jwt_bearer credential, with keys from OpenSSL and assertions verified by joserfc."""

import json
import subprocess
from urllib.parse import parse_qsl

import pytest
import requests
from conftest import BINARY
from joserfc import jwk, jwt

KEYS = {
    "RS256": ("genrsa -traditional 2048", "RSA"),
    "ES256": ("ecparam -name prime256v1 -genkey", "EC"),
    "ES384": ("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384", "EC"),
    "EdDSA": ("genpkey -algorithm ed25519", "OKP"),
}


def provider(server, algorithm):
    """Starts a token endpoint that verifies assertions against a new key pair.

    Returns the private key, the endpoint's URL, and a list that collects the requests it receives.
    """
    command, kind = KEYS[algorithm]
    pem = subprocess.check_output(["openssl", *command.split()], text=True)
    public = subprocess.check_output(["openssl", "pkey", "-pubout"], input=pem, text=True)
    seen = []

    def issue(_, body):
        form = dict(parse_qsl(body.decode()))
        assert form["grant_type"] == "urn:ietf:params:oauth:grant-type:jwt-bearer"
        token = jwt.decode(form["assertion"], jwk.import_key(public, kind), [algorithm])
        required = {name: {"essential": True} for name in ["iss", "aud", "exp"]}
        jwt.JWTClaimsRegistry(**required).validate(token.claims)
        seen.append((form, token))
        return 200, "application/json", b'{"access_token":"for-the-assertion"}'

    return pem, server(issue), seen


def call(keyward, server, seen, credential):
    def echo(request, _):
        return 200, "text/plain", f"{request.headers['Authorization']} {seen[0][0]}".encode()

    proxy = keyward(api={"upstream": server(echo), "credential": {"jwt_bearer": credential}})
    answer = requests.get(f"{proxy.url}/api", headers={"auth-token": proxy.token()})
    assert answer.text.startswith("Bearer " + "*" * len("for-the-assertion"))
    assert seen[0][0]["assertion"].split(".")[2] not in answer.text
    explained = subprocess.check_output([BINARY, "-c", proxy.config, "explain", "GET", "/api"])
    assert b"Authorization: Bearer ***" in explained
    return seen[0]


@pytest.mark.filterwarnings("ignore:EdDSA")
@pytest.mark.parametrize("algorithm", KEYS)
def test_each_kind_of_key(keyward, server, tmp_path, algorithm):
    pem, url, seen = provider(server, algorithm)
    (tmp_path / "key.pem").write_text(pem)
    credential = {"token_url": url, "key": "key.pem", "issuer": "app", "scope": "read"}
    form, token = call(keyward, server, seen, credential)
    assert (form["scope"], token.claims["sub"], token.claims["aud"]) == ("read", "app", url)


def test_a_google_service_account(keyward, server, tmp_path):
    pem, url, seen = provider(server, "RS256")
    account = {"client_email": "svc@p.test", "private_key": pem, "private_key_id": "k1"}
    (tmp_path / "account.json").write_text(json.dumps({**account, "token_uri": url}))
    _, token = call(keyward, server, seen, {"service_account": "account.json", "scope": "a b"})
    assert (token.header["kid"], token.claims["iss"]) == ("k1", "svc@p.test")
    assert (token.claims["scope"], token.claims["aud"], "sub" in token.claims) == (
        "a b",
        url,
        False,
    )


@pytest.mark.parametrize(("keys", "seconds"), [({}, 180), ({"lifetime": "60s"}, 60)])
def test_the_lifetime_is_the_time_from_iat_to_exp(keyward, server, tmp_path, keys, seconds):
    pem, url, seen = provider(server, "ES256")
    (tmp_path / "key.pem").write_text(pem)
    _, token = call(
        keyward, server, seen, {"token_url": url, "key": "key.pem", "issuer": "a", **keys}
    )
    assert token.claims["exp"] - token.claims["iat"] == seconds
