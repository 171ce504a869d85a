"""nginx as a shared cache in front of Keyward."""

import getpass

import requests
from conftest import free_port, serving


def test_a_shared_cache_stores_only_what_needed_no_token(keyward, httpbin, stack, tmp_path):
    proxy = keyward(api={"upstream": httpbin}, pub={"upstream": httpbin, "access": "public"})
    proxy.routes = ["--route=api"]
    port, config = free_port(), tmp_path / "nginx.conf"
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    config.write_text(f"""
        daemon off; user {getpass.getuser()}; pid {tmp_path}/pid; events {{}}
        http {{
            {"".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)} access_log off;
            proxy_cache_path {tmp_path}/cache keys_zone=all:1m;
            server {{
                listen 127.0.0.1:{port};
                location / {{ proxy_pass {proxy.url}; proxy_cache all; proxy_cache_valid 1m; }}
            }}
        }}""")
    stack.enter_context(serving(["/usr/sbin/nginx", "-e", "stderr", "-c", config], port))
    cache, auth = f"http://127.0.0.1:{port}", {"auth-token": proxy.token()}
    for path in ["uuid", "cache/60", "response-headers?X-Accel-Expires=60"]:
        assert requests.get(f"{cache}/api/{path}", headers=auth).status_code == 200
        assert requests.get(f"{cache}/api/{path}").status_code == 401, path
    assert len({requests.get(f"{cache}/pub/uuid").text for _ in range(2)}) == 1
