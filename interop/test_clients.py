"""Clients that were not written for Keyward: Authlib and websockets."""

import threading

import pytest
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from conftest import AUTHORIZATION
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_authlib_gets_a_token_and_calls(keyward, httpbin, method):
    proxy = keyward(bin={"upstream": httpbin})
    grant = proxy.grant()

    def sign_in(secret):
        session = OAuth2Session(grant["id"], secret, token_endpoint_auth_method=method)
        session.fetch_token(f"{proxy.url}/token", grant_type="client_credentials")
        return session

    assert sign_in(grant["secret"]).get(f"{proxy.url}/bin/get?a=1").json()["args"] == {"a": "1"}
    with pytest.raises(OAuthError, match="invalid_client"):
        sign_in("wrong")


def test_a_websocket_client_talks_through_the_proxy(keyward, stack):
    def echo(socket):
        signed = socket.request.headers["Authorization"] == AUTHORIZATION
        socket.send(f"{socket.request.path} {signed}")
        for message in socket:
            socket.send(message)

    upstream = stack.enter_context(serve(echo, "127.0.0.1", 0, subprotocols=["chat"]))
    threading.Thread(target=upstream.serve_forever, daemon=True).start()
    port = upstream.socket.getsockname()[1]
    proxy = keyward(ws={"upstream": f"http://127.0.0.1:{port}/v1", "token_query": "token"})
    url = f"ws://127.0.0.1:{proxy.port}/ws/room?a=1"

    with connect(f"{url}&token={proxy.token()}", subprotocols=["chat"]) as socket:
        assert (socket.recv(), socket.subprotocol) == ("/v1/room?a=1 True", "chat")
        for message in ("é", bytes(range(256)) * 3000):
            socket.send(message)
            assert socket.recv() == message
        assert socket.ping().wait(10)
    assert socket.close_code == 1000
    with pytest.raises(InvalidStatus, match="401"):
        connect(url, subprotocols=["chat"])
