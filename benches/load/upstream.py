"""The upstream for every proxy: nginx on the load core. It answers 401 without the password."""

import base64
import getpass
import gzip
import json
import random
import subprocess
from pathlib import Path

from .rig import LOAD_CORE, ROOT, Process, Rig, free_port

PASSWORD = "tR7q-Xw2mK9z-Pd4vHs8"
AUTHORIZATION = "Basic " + base64.b64encode(f"svc:{PASSWORD}".encode()).decode()
FIXED_TOKEN = "kw_" + "F" * 43

# The upstream needs the echo module, which Debian's nginx has. The nginx that is compared with
# Keyward is the newer build in target/nginx, if it is installed.
DEBIAN_NGINX = Path("/usr/sbin/nginx")
PEER_NGINX = next(ROOT.glob("target/nginx/*bin/nginx"), DEBIAN_NGINX)


def json_of_size(size: int) -> bytes:
    """Returns JSON that resembles a page of API results, with names, numbers and ids."""
    chance = random.Random(size)
    words = "order customer invoice shipped pending Berlin Quito Zürich express standard".split()

    def record(number: int) -> dict[str, object]:
        key = base64.urlsafe_b64encode(chance.randbytes(12)).decode()
        note = " ".join(chance.choices(words, k=5))
        return {"id": number, "key": key, "note": note, "total": chance.randrange(99_999) / 100}

    return json.dumps([record(number) for number in range(size // 160)]).encode().ljust(size)


BODIES = {"1k": json_of_size(1 << 10), "64k": json_of_size(64 << 10)}
BODIES["gzip"] = gzip.compress(BODIES["64k"])
BODIES["binary"] = random.Random(0).randbytes(64 << 10)
BODIES["64k-base64"] = base64.b64encode(random.Random(0).randbytes(48 << 10))
BODIES["1m-base64"] = base64.b64encode(random.Random(0).randbytes(768 << 10))
BODIES["completion"] = b'{"choices":%s,"usage":{"prompt_tokens":9,"completion_tokens":9}}' % (
    BODIES["64k"].rstrip().ljust(65_472)
)
BODIES["unchecked"] = BODIES["job"] = BODIES["1k"]
BODIES["slow"] = BODIES["upload"] = b"ok\n"


def nginx(rig: Rig, core: int, port: int, http: str, binary: Path = DEBIAN_NGINX) -> Process:
    temporary = "".join(
        f"{kind}_temp_path {rig.folder}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    echo = "load_module /usr/lib/nginx/modules/ngx_http_echo_module.so;"
    config = f"""
        {echo if binary == DEBIAN_NGINX else ""}
        daemon off; user {getpass.getuser()}; pid {rig.folder}/{port}.pid; worker_processes 1;
        events {{ worker_connections 16000; }}
        http {{ {temporary} access_log off; keepalive_requests 1000000000; {http} }}
    """
    command = [str(binary), "-e", "stderr", "-c", str(rig.write(f"{port}.conf", config))]
    return rig.start(core, command, port)


class Upstream:
    def __init__(self, rig: Rig, http2: bool = False, tls_settings: str = "") -> None:
        self.port, self.tls_port = free_port(), free_port()
        self.cert, self.key = rig.folder / f"{self.port}.crt", rig.folder / f"{self.port}.key"
        certificate = """openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes
            -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1
            -addext basicConstraints=critical,CA:FALSE""".split()
        files = ["-out", str(self.cert), "-keyout", str(self.key)]
        subprocess.run(certificate + files, check=True, capture_output=True)
        for name, body in BODIES.items():
            rig.write(f"www/v1/{name}", body)
        job = BODIES["job"].decode()
        server = f"""
            sendfile on; tcp_nopush on; open_file_cache max=10; default_type application/json;
            client_body_buffer_size 1m;
            server {{
                listen 127.0.0.1:{self.port} backlog=16000;
                listen 127.0.0.1:{self.tls_port} ssl {"http2" if http2 else ""}; {tls_settings}
                ssl_certificate {self.cert}; ssl_certificate_key {self.key};
                ssl_protocols TLSv1.3;
                root {rig.folder}/www;
                location = /auth {{
                    if ($http_auth_token != "{FIXED_TOKEN}") {{ return 401; }}
                    return 204;
                }}
                location = /v1/unchecked {{ }}
                location = /collector {{ echo_read_request_body; echo -n ""; }}
                {self._signed("/v1/", "")}
                {self._signed("= /v1/completion", "error_page 405 =200 $uri;")}
                {self._signed("= /v1/job", f"echo_read_request_body; echo -n '{job}';")}
                {self._signed("= /v1/gzip", "add_header Content-Encoding gzip;")}
                {self._signed("= /v1/binary", "default_type image/jpeg;")}
                {self._signed("= /v1/slow", "echo_sleep 0.05; echo ok;")}
                {self._signed("= /v1/upload", "echo_read_request_body; echo ok;")}
            }}
        """
        nginx(rig, LOAD_CORE, self.port, server)

    @staticmethod
    def _signed(location: str, directives: str) -> str:
        check = f'if ($http_authorization != "{AUTHORIZATION}") {{ return 401; }}'
        return f"location {location} {{ {check} {directives} }}"

    def url(self, tls: bool = False) -> str:
        return f"https://localhost:{self.tls_port}" if tls else f"http://127.0.0.1:{self.port}"
