"""Starts Keyward and the proxies that it is compared with, each on one core.

Every proxy does the same job: check a token, replace it with Basic auth, map /extapi to /v1, reuse
upstream connections, verify TLS, and log nothing.
"""

import http.client
import json
import os
import subprocess
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .rig import PROXY_CORE, ROOT, Process, Rig, free_port
from .upstream import AUTHORIZATION, FIXED_TOKEN, PASSWORD, PEER_NGINX, Upstream, nginx

BINARY = Path(os.environ.get("KEYWARD_BINARY", ROOT / "target/keyward"))
ADMIN_TOKEN = "admin-token-of-the-benchmarks"
PLAIN_BINARY = ROOT / "target/release/keyward"


@dataclass
class Proxy:
    process: Process
    port: int
    tls_port: int
    token: str = FIXED_TOKEN

    def call(self, path: str, token: str = "", method: str = "GET") -> tuple[int, bytes]:
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)) as connection:
            connection.request(method, path, headers={"auth-token": token or self.token})
            reply = connection.getresponse()
            return reply.status, reply.read()


class Keyward(Proxy):
    """Keyward with its default settings, except that metrics are on and the access log is off.

    `top` adds top-level keys to the config, and `route` adds keys to the route.
    """

    def __init__(
        self,
        rig: Rig,
        upstream: Upstream,
        tls: bool = False,
        top: dict[str, Any] | None = None,
        route: dict[str, Any] | None = None,
        binary: Path = BINARY,
    ) -> None:
        self.rig, self.binary = rig, binary
        self.port, self.tls_port, self.admin_port = free_port(), free_port(), free_port()
        identity = {"cert": str(upstream.cert), "key": str(upstream.key)}
        secure = {"address": f"127.0.0.1:{self.tls_port}", "tls": identity}
        extapi = {
            "path": "/extapi",
            "upstream": upstream.url(tls) + "/v1",
            "ca": str(upstream.cert),
            "credential": {"basic": {"username": "svc", "password": PASSWORD}},
        }
        config = {
            "listen": [f"127.0.0.1:{self.port}", secure],
            "admin": {"listen": f"127.0.0.1:{self.admin_port}", "token": ADMIN_TOKEN},
            "store": f"{self.port}.db",
            "access_log": "off",
            "routes": {"extapi": extapi | (route or {})},
        }
        self.config = rig.write(f"{self.port}.yaml", json.dumps(config | (top or {})))

    def run(self, *arguments: str) -> str:
        command = [str(self.binary), "--config", str(self.config), *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def grant(self, *flags: str) -> dict[str, Any]:
        grant: dict[str, Any] = json.loads(self.run("grant", "create", "bench", "--json", *flags))
        return grant

    def start(self, *grant_flags: str, core: int | None = PROXY_CORE) -> "Keyward":
        self.token = self.run("token", "issue", self.grant(*grant_flags)["id"]).strip()
        return self.resume(core)

    def resume(self, core: int | None = PROXY_CORE) -> "Keyward":
        self.process = self.rig.start(core, [self.binary, "run", "-c", self.config], self.port)
        return self


def floor(rig: Rig, upstream: Upstream, tls: bool) -> Proxy:
    port, tls_port = free_port(), free_port()
    to = f"127.0.0.1:{upstream.tls_port if tls else upstream.port}"
    binary = ROOT / "target/release/examples/floor"
    command = [str(binary), f"127.0.0.1:{port}", to, FIXED_TOKEN, AUTHORIZATION]
    command += [str(upstream.cert)] if tls else []
    env = {"TLS_LISTEN": f"127.0.0.1:{tls_port}"}
    env |= {"TLS_CERT": str(upstream.cert), "TLS_KEY": str(upstream.key)}
    return Proxy(rig.start(PROXY_CORE, command, port, env), port, tls_port)


def nginx_proxy(rig: Rig, upstream: Upstream, tls: bool, auth_request: bool = False) -> Proxy:
    port, tls_port = free_port(), free_port()
    pool = "keepalive 6000; keepalive_requests 1000000000;"
    fixed = f'if ($http_auth_token != "{FIXED_TOKEN}") {{ return 401; }}'
    config = f"""
        upstream api {{ server 127.0.0.1:{upstream.tls_port if tls else upstream.port}; {pool} }}
        upstream auth {{ server 127.0.0.1:{upstream.port}; {pool} }}
        proxy_http_version 1.1; client_body_buffer_size 128k;
        proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_max_temp_file_size 0;
        server {{
            listen 127.0.0.1:{port} backlog=16000;
            listen 127.0.0.1:{tls_port} ssl http2;
            ssl_certificate {upstream.cert}; ssl_certificate_key {upstream.key};
            ssl_protocols TLSv1.3;
            location = /auth {{
                internal; proxy_pass http://auth; proxy_pass_request_body off;
                proxy_set_header Connection ""; proxy_set_header Content-Length "";
            }}
            location /extapi/ {{
                {"auth_request /auth;" if auth_request else fixed}
                proxy_pass {"https" if tls else "http"}://api/v1/;
                proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name localhost;
                proxy_ssl_trusted_certificate {upstream.cert};
                proxy_set_header Connection ""; proxy_set_header auth-token "";
                proxy_set_header Authorization "{AUTHORIZATION}";
            }}
        }}
    """
    return Proxy(nginx(rig, PROXY_CORE, port, config, PEER_NGINX), port, tls_port)


def haproxy(rig: Rig, upstream: Upstream, tls: bool) -> Proxy:
    port, tls_port = free_port(), free_port()
    identity = rig.write(f"{port}.pem", upstream.cert.read_text() + upstream.key.read_text())
    secure = f"{upstream.tls_port} ssl verify required ca-file {upstream.cert}"
    config = f"""
global
    nbthread 1
    maxconn 8000
    tune.bufsize 65536
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    http-reuse always
listen proxy
    bind 127.0.0.1:{port}
    bind 127.0.0.1:{tls_port} ssl crt {identity} alpn h2
    http-request deny deny_status 401 unless {{ req.hdr(auth-token) -m str {FIXED_TOKEN} }}
    http-request del-header auth-token
    http-request set-header Authorization "{AUTHORIZATION}"
    http-request set-path /v1%[path,bytes(7)]
    server api 127.0.0.1:{secure if tls else upstream.port}
"""
    command = ["/usr/sbin/haproxy", "-db", "-f", str(rig.write(f"{port}.cfg", config))]
    return Proxy(rig.start(PROXY_CORE, command, port), port, tls_port)


def caddy(rig: Rig, upstream: Upstream, tls: bool) -> Proxy:
    port, tls_port = free_port(), free_port()
    config = f"""
{{
    admin off
    auto_https off
}}
(proxy) {{
    bind 127.0.0.1
    @refused not header auth-token {FIXED_TOKEN}
    respond @refused 401
    uri replace /extapi /v1 1
    reverse_proxy {upstream.url(tls)} {{
        header_up -auth-token
        header_up Authorization "{AUTHORIZATION}"
        transport http {{
            compression off
            keepalive_idle_conns 6000
            keepalive_idle_conns_per_host 6000
            {f"tls_trusted_ca_certs {upstream.cert}" if tls else ""}
        }}
    }}
}}
http://:{port} {{
    import proxy
}}
https://:{tls_port} {{
    tls {upstream.cert} {upstream.key}
    import proxy
}}
"""
    command = ["caddy", "run", "--adapter=caddyfile", f"--config={rig.write(str(port), config)}"]
    env = {"XDG_DATA_HOME": str(rig.folder), "XDG_CONFIG_HOME": str(rig.folder)}
    return Proxy(rig.start(PROXY_CORE, command, port, env), port, tls_port)


def envoy(rig: Rig, upstream: Upstream, tls: bool) -> Proxy:
    port, tls_port = free_port(), free_port()

    def typed(name: str, kind: str, **config: object) -> dict[str, object]:
        kind = f"type.googleapis.com/envoy.extensions.{kind}"
        return {"name": name, "typed_config": {"@type": kind, **config}}

    def at(port: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    def secure(side: str, **context: object) -> dict[str, object]:
        kind = f"transport_sockets.tls.v3.{side}TlsContext"
        context["tls_params"] = {"tls_maximum_protocol_version": "TLSv1_3"}
        return {"transport_socket": typed("tls", kind, common_tls_context=context)}

    token = {"name": "auth-token", "string_match": {"exact": FIXED_TOKEN}}
    forward = {
        "match": {"prefix": "/extapi/", "headers": [token]},
        "route": {"cluster": "api", "prefix_rewrite": "/v1/"},
        "request_headers_to_remove": ["auth-token"],
        "request_headers_to_add": [{"header": {"key": "Authorization", "value": AUTHORIZATION}}],
    }
    refuse = {"match": {"prefix": "/"}, "direct_response": {"status": 401}}
    manager = typed(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="proxy",
        route_config={
            "virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [forward, refuse]}]
        },
        http_filters=[typed("router", "filters.http.router.v3.Router")],
    )
    cert, key = ({"filename": str(path)} for path in (upstream.cert, upstream.key))
    identity = [{"certificate_chain": cert, "private_key": key}]
    chain: dict[str, object] = {"filters": [manager]}
    ended = secure("Downstream", tls_certificates=identity, alpn_protocols=["h2", "http/1.1"])
    endpoint = {"endpoint": at(upstream.tls_port if tls else upstream.port)}
    cluster: dict[str, object] = {
        "name": "api",
        "load_assignment": {"cluster_name": "api", "endpoints": [{"lb_endpoints": [endpoint]}]},
        "circuit_breakers": {
            "thresholds": [
                dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), 8000)
            ]
        },
    }
    cluster |= secure("Upstream", validation_context={"trusted_ca": cert}) if tls else {}
    listeners = [
        at(tls_port) | {"filter_chains": [chain | ended]},
        at(port) | {"filter_chains": [chain]},
    ]
    config = {"static_resources": {"listeners": listeners, "clusters": [cluster]}}
    binary = next(ROOT.glob("target/envoy/lib/*/site-packages/envoy/_bin/envoy"))
    command = [str(binary), "--concurrency", "1", "--disable-hot-restart", "-l", "error"]
    command += ["-c", str(rig.write(f"{port}.json", json.dumps(config)))]
    return Proxy(rig.start(PROXY_CORE, command, port), port, tls_port)


PEERS: dict[str, Callable[[Rig, Upstream, bool], Proxy]] = {
    "Keyward": lambda rig, upstream, tls: Keyward(rig, upstream, tls).start(),
    "Keyward, no PGO": lambda rig, up, tls: Keyward(rig, up, tls, binary=PLAIN_BINARY).start(),
    "bare Pingora": floor,
    "nginx": nginx_proxy,
    "nginx, auth_request": partial(nginx_proxy, auth_request=True),
    "HAProxy": haproxy,
    "Envoy": envoy,
    "Caddy": caddy,
}
