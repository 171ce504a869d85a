"""Tests Keyward behind HAProxy, which acts as a TCP load balancer with the PROXY protocol."""

import json
import subprocess

import pytest
from conftest import BINARY, Keyward, free_port, serving


@pytest.mark.parametrize("option", ["send-proxy", "send-proxy-v2"])
def test_the_client_behind_it_is_known_by_its_own_address(
    option, stack, tmp_path, httpbin, certificate
):
    identity, front = certificate("own", "localhost"), free_port()
    proxy = Keyward(tmp_path, {"bin": {"upstream": httpbin}})
    tls = {"cert": f"{identity}.pem", "key": f"{identity}.key"}
    listen = {"address": f"127.0.0.1:{proxy.port}", "proxy_protocol": True, "tls": tls}
    proxy.configure(listen=listen, trusted_proxies="127.0.0.1")
    stack.enter_context(serving([BINARY, "run", "-c", proxy.config], proxy.port))
    (tmp_path / "haproxy.cfg").write_text(f"""
listen front
    mode tcp
    bind 127.0.0.1:{front}
    timeout connect 5s
    timeout client 5s
    timeout server 5s
    server keyward 127.0.0.1:{proxy.port} {option} check inter 100ms
""")
    stack.enter_context(serving(["/usr/sbin/haproxy", "-f", tmp_path / "haproxy.cfg"], front))
    key = proxy.grant("--key", "--from", "127.0.0.7")["access_token"]

    def call(source):
        command = ["curl", "-sS4", "--cacert", tls["cert"], "--interface", source, "-H", "@-"]
        command.append(f"https://localhost:{front}/bin/get?show_env=1")
        return json.loads(subprocess.check_output(command, input=f"auth-token: {key}".encode()))

    sent = call("127.0.0.7")["headers"]
    assert (sent["X-Forwarded-For"], sent["X-Forwarded-Port"]) == ("127.0.0.7", str(front))
    assert call("127.0.0.8")["code"] == "address_not_allowed"
