"""Tests certificates and TLS settings from OpenSSL, with Python's ssl module as the upstream."""

import json
import re
import ssl
import subprocess

import requests
from conftest import BINARY, Keyward, free_port


def only_tls_1_2(context):
    context.maximum_version = ssl.TLSVersion.TLSv1_2


def test_a_self_signed_or_pinned_certificate_serves_as_ca(keyward, certificate, secure, tmp_path):
    # OpenSSL before 3.2 creates an X.509 version 1 certificate with these commands.
    old = "openssl req -newkey rsa:2048 -nodes -keyout old.key -subj /CN=localhost"
    old += " -out old.csr && openssl x509 -req -in old.csr -signkey old.key -out old.pem"
    subprocess.run(old, shell=True, cwd=tmp_path, check=True, capture_output=True)
    certificate("root", "root")
    issued = ["-CA", "root.pem", "-CAkey", "root.key", "-addext", "basicConstraints=CA:FALSE"]
    named = ["-addext", "subjectAltName=DNS:localhost"]
    leaf = secure(certificate("leaf", "localhost", *issued))
    routes = {
        "plain": {"upstream": secure(certificate("plain", "localhost")), "ca": "plain.pem"},
        "named": {"upstream": secure(certificate("named", "x", *named)), "ca": "named.pem"},
        "old": {"upstream": secure(tmp_path / "old"), "ca": "old.pem"},
        "older": {"upstream": secure(tmp_path / "old", only_tls_1_2), "ca": "old.pem"},
        "pinned": {"upstream": leaf, "ca": "leaf.pem"},
        "issued": {"upstream": leaf, "ca": "root.pem"},
    }
    proxy = keyward(**routes)
    for name in routes:
        answer = requests.get(f"{proxy.url}/{name}", headers={"auth-token": proxy.token()})
        assert answer.text == "ok", name


def test_a_client_gets_the_key_exchange_that_it_prefers(keyward, certificate):
    proxy, port = keyward(api={"upstream": "http://127.0.0.1:1"}), free_port()
    certificate("own", "localhost")
    tls = {"cert": "own.pem", "key": "own.key"}
    proxy.configure(listen={"address": f"127.0.0.1:{port}", "tls": tls})
    subprocess.run([BINARY, "-c", proxy.config, "reload"], check=True, capture_output=True)
    for groups, chosen in [
        ("X25519:P-256:P-384", "X25519"),
        ("P-256:P-384:X25519", "prime256v1"),
        ("P-384:X25519", "secp384r1"),
        ("P-384", "secp384r1"),
    ]:
        client = ["openssl", "s_client", "-msg", "-groups", groups, f"127.0.0.1:{port}"]
        said = subprocess.run(client, input="", capture_output=True, text=True).stdout
        assert re.search(f"Temp Key: .*{chosen}", said), groups
        assert said.count("ClientHello") == 1, groups


def only_cbc(context):
    only_tls_1_2(context)
    context.set_ciphers("ECDHE-RSA-AES128-SHA256")


def test_each_failure_is_named_with_its_remedy(tmp_path, certificate, secure, server):
    own = certificate("own", "localhost")
    certificate("twin", "localhost")
    elsewhere = certificate("elsewhere", "localhost", "-addext", "subjectAltName=DNS:other.test")

    def wants_client(context):
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(f"{own}.pem")

    plain = server(None).replace("http:", "https:")
    cases = {
        "untrusted": (secure(own), None, "as ca"),
        "twin": (secure(own), "twin.pem", "as ca"),
        "name": (secure(certificate("name", "other.test")), "name.pem", "server_name"),
        "alternative": (secure(elsewhere), "elsewhere.pem", "server_name"),
        "cbc": (secure(own, only_cbc), "own.pem", "CBC"),
        "client": (secure(own, wants_client), "own.pem", "give client_cert"),
        "plain": (plain, None, "port"),
    }
    routes = {
        name: {"upstream": url, **({"ca": ca} if ca else {})}
        for name, (url, ca, _) in cases.items()
    }
    command = [BINARY, "-c", Keyward(tmp_path, routes).config, "check", "--upstreams", "--json"]
    trials = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    errors = {trial["route"]: trial["error"] for trial in trials["upstreams"]}
    for name, (_, _, remedy) in cases.items():
        assert remedy in errors[name], name
