"""Tests ACME with pebble (Let's Encrypt's test CA), and certificate selection by SNI."""

import base64
import json
import socket
import ssl
import subprocess
import time
from contextlib import ExitStack
from http.client import HTTPSConnection

import pytest
import requests
from conftest import ADMIN_TOKEN, BINARY, Keyward, eventually, free_port, pause, relay, serving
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


def pebble(stack, folder, identity, ports, challenged, seconds=12):
    """Starts pebble, with a DNS server that resolves every name to loopback.

    The certificates that pebble issues are valid for `seconds`. Returns the URL at which the DNS
    server is managed.
    """
    directory, management, dns = ports
    dns_management = free_port()
    resolver = ["pebble-challtestsrv", f"-dns01=127.0.0.1:{dns}", "-defaultIPv6="]
    resolver += ["-http01=", "-https01=", "-tlsalpn01=", f"-management=127.0.0.1:{dns_management}"]
    stack.enter_context(serving(resolver, dns))
    config = {
        "listenAddress": f"127.0.0.1:{directory}",
        "managementListenAddress": f"127.0.0.1:{management}",
        "certificate": f"{identity}.pem",
        "privateKey": f"{identity}.key",
        "tlsPort": challenged,
        "certificateValidityPeriod": seconds,
    }
    (folder / "pebble.json").write_text(json.dumps({"pebble": config}))
    command = ["pebble", "-config", folder / "pebble.json", "-dnsserver", f"127.0.0.1:{dns}"]
    env = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_AUTHZREUSE": "0"}
    stack.enter_context(serving(command, directory, env))
    return f"http://127.0.0.1:{dns_management}"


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
        eventually(lambda: "certificate" not in console.get(proxy.admin).text)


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


class FaultyCa:
    """Pebble behind a relay, and a Keyward that orders its certificates through the relay.

    The relay calls `fault` with each request, and sends the response that it returns, if any. If
    `window` is set, the relay also offers it as renewal information, which this pebble lacks.
    """

    def __init__(self, stack, folder, certificate, secure):
        identity = certificate("pebble", "localhost", "-addext", "subjectAltName=DNS:localhost")
        ports = [free_port() for _ in range(3)]
        self.proxy = Keyward(folder, {"a": {"upstream": "http://127.0.0.1:1"}})
        self.dns = pebble(stack, folder, identity, ports, self.proxy.port, seconds=3600)
        self.paths, self.replaced, self.window, self.fault = [], [], None, lambda request: None
        target = f"https://localhost:{ports[0]}"
        self.forward = relay(target, lambda request: self.fault(request), f"{identity}.pem")
        self.url = secure(identity, answer=self.answer)
        self.acme = {"accept_terms": True, "ca": f"{identity}.pem", "directory": f"{self.url}/dir"}
        self.service = stack.enter_context(ExitStack())
        self.set_hosts(HOST)

    def answer(self, request, body):
        self.paths.append(request.path)
        if request.path.startswith("/renewal/"):
            return 200, "application/json", json.dumps({"suggestedWindow": self.window}).encode()
        status, media, content = self.forward(request, body)
        added = {}
        if request.path == "/dir" and self.window:
            added = {"renewalInfo": f"{self.url}/renewal"}
        elif request.path == "/order-plz" and status == 201:
            order = json.loads(base64.urlsafe_b64decode(json.loads(body)["payload"] + "=="))
            self.replaced.append(order.get("replaces"))
            added = {"replaces": order.get("replaces")}
        return status, media, json.dumps(json.loads(content) | added).encode() if added else content

    def set_hosts(self, *hosts):
        tls = {"acme": self.acme | {"hosts": hosts}}
        self.proxy.configure(listen={"address": f"127.0.0.1:{self.proxy.port}", "tls": tls})

    def restart(self):
        self.service.close()
        self.service.enter_context(
            serving([BINARY, "run", "-c", self.proxy.config], self.proxy.port)
        )

    def reload(self):
        subprocess.run([BINARY, "reload", "-c", self.proxy.config], check=True)

    def console(self):
        return requests.Session().post(f"{self.proxy.admin}/login", {"token": ADMIN_TOKEN}).text

    def break_dns(self, host):
        requests.post(f"{self.dns}/set-servfail", json={"host": f"{host}."}).raise_for_status()

    def served(self, name=HOST):
        return served(self.proxy.port, name)


@pytest.fixture
def ca(stack, tmp_path, certificate, secure):
    return FaultyCa(stack, tmp_path, certificate, secure)


def names(certificate):
    extension = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return set(extension.value.get_values_for_type(x509.DNSName))


def test_a_good_certificate_serves_on_through_any_edit(ca):
    ca.set_hosts(HOST, f"www.{HOST}")
    ca.restart()
    first = eventually(ca.served)
    ca.break_dns(f"new.{HOST}")
    for hosts in [[f"www.{HOST}", HOST], [HOST], [f"new.{HOST}", HOST]]:
        ca.set_hosts(*hosts)
        ca.reload()
        assert ca.served() == first
    eventually(lambda: f"new.{HOST}: " in ca.console())
    assert ca.served() == first and len(ca.replaced) == 2

    # The failed validation is not repeated at a restart.
    ca.restart()
    eventually(lambda: f"new.{HOST}: " in ca.console())
    pause(2)
    assert ca.served() == first and len(ca.replaced) == 2

    ca.acme["directory"] = f"https://localhost:{free_port()}/dir"
    ca.set_hosts(HOST)
    ca.reload()
    assert ca.served() == first


def test_a_host_that_cannot_be_validated_does_not_hold_up_the_others(ca):
    ca.break_dns(f"new.{HOST}")
    ca.set_hosts(HOST, f"new.{HOST}")
    ca.restart()
    assert names(eventually(ca.served)) == {HOST}
    eventually(lambda: ca.proxy.metric("acme_failing") == 1)


def test_retry_after_outlasts_a_restart_and_a_reload(ca):
    def limited(request):
        if request.path != "/order-plz":
            return None
        request.extra_headers = {"Retry-After": "3600"}
        return 429, "application/problem+json", b'{"detail": "too many certificates"}'

    ca.fault = limited
    for start in [ca.restart, ca.restart, ca.reload]:
        start()
        eventually(lambda: "429: too many certificates" in ca.console())
    pause(3)
    assert ca.paths.count("/order-plz") == 1


@pytest.mark.parametrize("path", ["/my-order/", "/finalize-order/", "/certZ/"])
def test_an_interrupted_order_is_resumed_and_its_cause_is_named(ca, path):
    ca.fault = lambda request: request.path.startswith(path) and (503, "text/html", b"<h1>Busy")
    ca.restart()
    eventually(lambda: "the CA answered 503" in ca.console())
    assert "port 443" not in ca.console()
    ca.service.close()
    ca.fault = lambda request: None
    ca.restart()
    eventually(ca.served)
    assert len(ca.replaced) == 1


def test_a_renewal_window_in_the_past_renews_the_certificate_but_not_in_a_loop(ca):
    ca.window = {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}
    ca.restart()
    eventually(lambda: sum(path.startswith("/renewal/") for path in ca.paths) == 2)
    pause(3)
    asked = [path.removeprefix("/renewal/") for path in ca.paths if path.startswith("/renewal/")]
    assert ca.replaced == [None, asked[0]]
    serial = base64.urlsafe_b64decode(asked[1].split(".")[1] + "==")
    assert int.from_bytes(serial) == ca.served().serial_number


def test_a_host_that_the_ca_refuses_by_name_does_not_hold_up_the_others(ca):
    problem = {"type": "urn:ietf:params:acme:error:rejectedIdentifier"}
    problem["detail"] = f'Cannot issue for "bad.{HOST}": the name is forbidden by policy'
    refusals = [(400, "application/problem+json", json.dumps(problem).encode())]
    ca.fault = lambda request: request.path == "/order-plz" and refusals and refusals.pop()
    ca.set_hosts(HOST, f"bad.{HOST}")
    ca.restart()
    assert names(eventually(ca.served)) == {HOST}
