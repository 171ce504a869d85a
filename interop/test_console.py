"""The console and the client's page in Chromium. The steps are in console.mjs."""

import subprocess

from conftest import ADMIN_TOKEN, HERE


def test_an_operator_and_a_client_do_everything_in_a_browser(keyward, httpbin, server):
    proxy = keyward(bin={"upstream": httpbin})
    elsewhere = server(lambda request, body: (200, "text/html", b"<title>Elsewhere</title>"))
    command = ["node", HERE / "console.mjs", proxy.admin, ADMIN_TOKEN, elsewhere]
    assert subprocess.run(command, timeout=400).returncode == 0
