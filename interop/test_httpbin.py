"""httpbin answers the same directly and through Keyward, except that the credential is masked."""

from urllib.parse import quote

import pytest
import requests
from conftest import AUTHORIZATION, PASSWORD, USER
from urllib3.exceptions import ProtocolError

BASIC = AUTHORIZATION.removeprefix("Basic ").rstrip("=")
UPLOAD = {"a": ("a.bin", bytes(range(256))), "b": ("résumé.txt", "é")}
OF_THE_HOP = {"date", "connection", "keep-alive", "x-request-id"}

CASES = [
    ("GET", "/get?b=1&a=2&b=0&flag&q=x+y%20z", {}),
    ("GET", "/anything/@s%2Fname/a%2520b", {"json": {"in": "a GET"}}),
    ("GET", f"/basic-auth/{USER}/{quote(PASSWORD, safe='')}", {}),
    ("POST", "/post", {"files": UPLOAD}),
    ("POST", "/post", {"data": {"a": "1", "é": "&"}}),
    ("PUT", "/put", {"data": b"\xff" * 300_000}),
    ("PATCH", "/patch", {"json": [1]}),
    ("DELETE", "/delete", {"json": {"id": 7}}),
    ("HEAD", "/html", {}),
    ("GET", "/encoding/utf8", {}),
    ("GET", "/image/png", {}),
    ("GET", "/bytes/100000?seed=1", {}),
    ("GET", "/stream-bytes/50000?seed=2&chunk_size=999", {}),
    ("GET", "/stream/5", {}),
    ("GET", "/drip?numbytes=5&duration=0.5&delay=0", {}),
    ("GET", "/range/1000", {"headers": {"Range": "bytes=10-19"}}),
    ("GET", "/etag/abc", {"headers": {"If-None-Match": '"abc"'}}),
    ("GET", "/response-headers?X-A=1&X-A=2", {}),
    ("GET", "/cookies", {"cookies": {"a": "1", "b": "2"}}),
    *(("GET", f"/status/{status}", {}) for status in (204, 404, 418, 500)),
]


@pytest.fixture
def proxy(keyward, httpbin):
    proxy = keyward(bin={"upstream": httpbin, "forwarded": False})
    return f"{proxy.url}/bin", {"auth-token": proxy.token()}


def test_direct_and_proxied_answers_agree(httpbin, proxy):
    base, token = proxy
    for method, target, options in CASES:
        request = requests.Request(method, httpbin + target, **options).prepare()
        request.headers["X-Request-Id"] = "same"
        proxied = request.copy()
        request.prepare_auth((USER, PASSWORD))
        proxied.prepare_url(base + target, None)
        proxied.headers.update(token)
        direct, through = (requests.Session().send(each) for each in (request, proxied))

        def headers(reply):
            named = {name.lower(): value for name, value in reply.headers.items()}
            return {name: value for name, value in named.items() if name not in OF_THE_HOP}

        masked = direct.content.replace(BASIC.encode(), b"*" * len(BASIC))
        assert (through.status_code, through.content) == (direct.status_code, masked), target
        stated = direct.headers.get("Cache-Control", "public")
        private = {"cache-control": stated.replace("public", "private")}
        assert headers(through) == headers(direct) | private, target


def test_basic_auth_succeeds_only_with_the_operators_password(proxy):
    base, token = proxy
    reply = requests.get(f"{base}/basic-auth/{USER}/{quote(PASSWORD, safe='')}", headers=token)
    assert reply.json() == {"authenticated": True, "user": USER}
    reply = requests.get(f"{base}/basic-auth/{USER}/other", headers=token)
    assert (reply.status_code, reply.headers.get("WWW-Authenticate")) == (401, None)


def test_redirects_stay_on_the_proxy(proxy):
    base, token = proxy
    for kind in ("relative", "absolute"):
        reply = requests.get(f"{base}/{kind}-redirect/3", headers=token)
        assert (reply.status_code, reply.url, len(reply.history)) == (200, f"{base}/get", 3)


@pytest.mark.parametrize("path", ["/headers", "/anything", "/get", "/stream/3"])
def test_an_echo_is_masked(proxy, path):
    text = requests.get(proxy[0] + path, headers=proxy[1]).text
    assert f"Basic {'*' * len(BASIC)}" in text and BASIC[:8] not in text


@pytest.mark.parametrize("path", ["/gzip", "/deflate", "/brotli"])
def test_a_compressed_echo_is_withheld(proxy, path):
    reply = requests.get(proxy[0] + path, headers=proxy[1], stream=True)
    if reply.status_code == 502:
        assert reply.json()["code"] == "reply_withheld"
    else:
        # Keyward sent the headers before the body arrived, so it aborts the body at the first byte.
        with pytest.raises(ProtocolError, match=r"IncompleteRead\(0 bytes read"):
            reply.raw.read()
