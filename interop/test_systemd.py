"""Socket activation, with the program that systemd provides for testing it."""

import subprocess

import requests
from conftest import BINARY, HERE, Keyward, serving


def activated(proxy, *sockets):
    listen = [f"--listen={address}" for address in sockets]
    return ["systemd-socket-activate", *listen, BINARY, "run", "-c", proxy.config]


def test_a_passed_socket_is_adopted_and_kept_through_reloads(stack, tmp_path, httpbin):
    proxy = Keyward(tmp_path, {"bin": {"upstream": httpbin, "access": "public"}})
    stack.enter_context(serving(activated(proxy, f"127.0.0.1:{proxy.port}"), proxy.port))
    for _ in range(2):
        assert requests.get(f"{proxy.url}/bin/get").ok
        assert requests.get(f"{proxy.admin}/healthz").ok
        subprocess.run([BINARY, "reload", "-c", proxy.config], check=True)

    # A socket is never used for a listener with another address, which may be a narrower one.
    proxy.configure(listen=f"0.0.0.0:{proxy.port}")
    reload = subprocess.run([BINARY, "reload", "-c", proxy.config], capture_output=True, text=True)
    assert f"systemd listens on 127.0.0.1:{proxy.port}" in reload.stderr


def test_the_socket_unit_has_the_address_of_the_packaged_config():
    unit, config = (
        (HERE.parent / f"deploy/keyward.{kind}").read_text() for kind in ["socket", "yaml"]
    )
    address = unit.split("\nListenStream=")[1].split()[0]
    assert f"\nlisten: {address}\n" in config
