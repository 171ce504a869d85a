"""Tests ACME with pebble (Let's Encrypt's test CA), and certificate selection by SNI."""

import json
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack
from http.client import HTTPSConnection

import requests
from conftest import ADMIN_TOKEN, BINARY, Keyward, eventually, free_port, serving
from cryptography import x509

HOST = "proxy.example.test"


def served(port, name=HOST):
    """Returns the certificate served for the server name `name`, or None if the handshake fails."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection(("127.0.0.1", port)) as tcp:
        try:
            with context.wrap_socket(tcp, server_hostname=name) as tls:
                return x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))
        except ssl.SSLError:
            return None


def pebble(stack, folder, identity, ports, challenged):
    """Starts pebble, with a DNS server that resolves every name to loopback.

    The certificates that pebble issues are valid for 12 s.
    """
    directory, management, dns = ports
    resolver = ["pebble-challtestsrv", f"-dns01=127.0.0.1:{dns}", "-defaultIPv6="]
    resolver += ["-http01=", "-https01=", "-tlsalpn01=", f"-management=127.0.0.1:{free_port()}"]
    stack.enter_context(serving(resolver, dns))
    config = {
        "listenAddress": f"127.0.0.1:{directory}",
        "managementListenAddress": f"127.0.0.1:{management}",
        "certificate": f"{identity}.pem",
        "privateKey": f"{identity}.key",
        "tlsPort": challenged,
        "certificateValidityPeriod": 12,
    }
    (folder / "pebble.json").write_text(json.dumps({"pebble": config}))
    command = ["pebble", "-config", folder / "pebble.json", "-dnsserver", f"127.0.0.1:{dns}"]
    env = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_AUTHZREUSE": "0"}
    stack.enter_context(serving(command, directory, env))


def test_a_certificate_is_issued_renewed_kept_and_outlives_failures(tmp_path, httpbin, certificate):
    identity = certificate("pebble", "localhost", "-addext", "subjectAltName=IP:127.0.0.1")
    ports = [free_port() for _ in range(3)]
    proxy = Keyward(tmp_path, {"bin": {"upstream": httpbin}})
    acme = {"hosts": [HOST, f"www.{HOST}"], "accept_terms": True, "ca": f"{identity}.pem"}
    acme["directory"] = f"https://127.0.0.1:{ports[0]}/dir"
    proxy.configure(listen={"address": f"127.0.0.1:{proxy.port}", "tls": {"acme": acme}})
    run = [BINARY, "run", "-c", proxy.config]
    headers = {"auth-token": proxy.grant("--key")["access_token"]}

    with ExitStack() as service, ExitStack() as ca:
        pebble(ca, tmp_path, identity, ports, proxy.port)
        service.enter_context(serving(run, proxy.port))
        first = eventually(lambda: served(proxy.port))
        root = requests.get(f"https://127.0.0.1:{ports[1]}/roots/0", verify=acme["ca"]).text
        client = HTTPSConnection(HOST)
        client.sock = ssl.create_default_context(cadata=root).wrap_socket(
            socket.create_connection(("127.0.0.1", proxy.port)), server_hostname=f"www.{HOST}"
        )
        client.auto_open = False

        def is_renewed():
            client.request("GET", "/bin/status/204", headers=headers)
            response = client.getresponse()
            assert (response.status, response.read()) == (204, b"")
            return served(proxy.port) != first

        eventually(is_renewed)
        assert is_renewed() and proxy.metric("reloads_total") == 0
        ca.close()
        second = served(proxy.port)
        files = [path for path in (tmp_path / "acme").rglob("*") if path.is_file()]
        assert [path.stat().st_mode & 0o777 for path in files] == [0o600] * 2

        service.close()
        service.enter_context(serving(run, proxy.port))
        assert served(proxy.port) == second

        # Start a new CA that does not know the account. It sends its challenge to the wrong port.
        pebble(ca, tmp_path, identity, ports, free_port())
        eventually(lambda: proxy.metric("acme_failing") == 1)
        console = requests.Session()
        console.post(f"{proxy.admin}/login", {"token": ADMIN_TOKEN})
        eventually(lambda: "port 443 of each host" in console.get(proxy.admin).text)
        assert served(proxy.port) == second

        ca.close()
        pebble(ca, tmp_path, identity, ports, proxy.port)
        subprocess.run([BINARY, "reload", "-c", proxy.config], check=True)
        eventually(lambda: served(proxy.port) != second)
        eventually(lambda: proxy.metric("certificate_expiry_timestamp_seconds") > time.time())
        assert "certificate" not in console.get(proxy.admin).text


def test_certificates_on_one_port_are_chosen_by_server_name(stack, tmp_path, certificate):
    names = {"first": "a.test", "wild": "*.b.test", "exact": "www.b.test"}
    made = [certificate(n, n, "-addext", f"subjectAltName=DNS:{dns}") for n, dns in names.items()]
    proxy = Keyward(tmp_path, {"a": {"upstream": "http://127.0.0.1:1"}})
    tls = [{"cert": f"{own}.pem", "key": f"{own}.key"} for own in made]
    proxy.configure(listen={"address": f"127.0.0.1:{proxy.port}", "tls": tls})
    stack.enter_context(serving([BINARY, "run", "-c", proxy.config], proxy.port))
    asked = ["a.test", "x.b.test", "WWW.b.test", "other.test", None]
    chosen = [served(proxy.port, name).subject.rfc4514_string() for name in asked]
    assert chosen == ["CN=first", "CN=wild", "CN=exact", "CN=first", "CN=first"]
