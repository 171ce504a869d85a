"""Tests each vendor's recipe with the vendor's SDK. Run under `scripts/loopback-only`."""

import asyncio
import json
import subprocess
import sys

import anthropic
import botocore
import elasticsearch
import github
import gitlab
import httpx2
import openai
import pytest
from conftest import HERE, aws_client, eventually, free_port, serving
from google import genai
from mcp import Client
from mcp.client.oauth import ClientCredentialsAuth
from mcp.client.streamable_http import streamable_http_client

TEXT, REFUSED = "one two three", "does not allow this method and path"
ASK = {"model": "m", "messages": [{"role": "user", "content": "Count."}]}


def chats(client):
    assert client.chat.completions.create(**ASK).choices[0].message.content == TEXT
    chunks = client.chat.completions.create(**ASK, stream=True)
    assert "".join(chunk.choices[0].delta.content for chunk in chunks) == TEXT
    with pytest.raises(openai.PermissionDeniedError, match=REFUSED):
        client.files.list()


def test_openai_for_python_and_node_and_an_oauth_library(recipe, vendors):
    proxy = recipe("openai", vendors)
    chats(openai.OpenAI(base_url=f"{proxy.url}/openai/v1", api_key=proxy.key()))
    grant = proxy.grant()
    node = ["node", HERE / "sdk.mjs", proxy.url, proxy.key(), grant["id"], grant["secret"]]
    seen = json.loads(subprocess.check_output(node))
    assert (seen["text"], seen["active"]) == (TEXT, [True, False])
    assert REFUSED in seen["refusal"]


def test_azure_openai(recipe, vendors):
    proxy = recipe("azure-openai", vendors)
    login = {"api_key": proxy.key(), "api_version": "2024-10-21"}
    chats(openai.AzureOpenAI(azure_endpoint=f"{proxy.url}/azure", **login))


def test_anthropic(recipe, vendors):
    proxy = recipe("anthropic", vendors)
    client = anthropic.Anthropic(base_url=f"{proxy.url}/anthropic", api_key=proxy.key())
    assert client.messages.create(**ASK, max_tokens=9).content[0].text == TEXT
    with client.messages.stream(**ASK, max_tokens=9) as stream:
        assert "".join(stream.text_stream) == TEXT
    with pytest.raises(anthropic.PermissionDeniedError, match=REFUSED):
        client.models.list()


def test_gemini(recipe, vendors):
    proxy = recipe("gemini", vendors)
    client = genai.Client(api_key=proxy.key(), http_options={"base_url": f"{proxy.url}/gemini"})
    assert client.models.generate_content(model="m", contents="Count.").text == TEXT
    pieces = client.models.generate_content_stream(model="m", contents="Count.")
    assert "".join(piece.text for piece in pieces) == TEXT
    with pytest.raises(genai.errors.ClientError, match=REFUSED):
        client.files.list()


def test_github(recipe, vendors):
    proxy = recipe("github", vendors)
    client = github.Github(base_url=f"{proxy.url}/github", auth=github.Auth.Token(proxy.key()))
    assert [issue.number for issue in client.get_repo("acme/app").get_issues()] == [*range(1, 7)]
    with pytest.raises(github.GithubException, match=REFUSED):
        client.get_repo("other/app").get_issues().get_page(0)


def test_gitlab(recipe, vendors):
    proxy = recipe("gitlab", vendors)
    client = gitlab.Gitlab(f"{proxy.url}/gitlab", private_token=proxy.key())
    issues = client.projects.get(42).issues.list(get_all=True)
    assert [issue.iid for issue in issues] == [*range(1, 7)]
    with pytest.raises(gitlab.GitlabGetError, match=REFUSED):
        client.projects.get(43)


def test_elasticsearch(recipe, vendors):
    proxy = recipe("rest", vendors)
    client = elasticsearch.Elasticsearch(f"{proxy.url}/api", api_key=proxy.key())
    assert client.get(index="books", id="1")["_source"] == {"title": "Emma"}
    with pytest.raises(elasticsearch.AuthorizationException, match=REFUSED):
        client.delete(index="books", id="1")


def test_boto3(recipe, moto, tmp_path):
    url, keys = moto
    proxy = recipe("s3", url, **{f"AWS_{name.upper()}": value for name, value in keys.items()})
    s3 = aws_client("s3", f"{proxy.url}/s3", proxy.key())
    s3.create_bucket(Bucket="my-bucket")
    content = bytes(range(256)) * 80_000
    (tmp_path / "large").write_bytes(content)
    s3.upload_file(tmp_path / "large", "my-bucket", "in parts")
    s3.download_file("my-bucket", "in parts", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == content
    s3.copy_object(Bucket="my-bucket", Key="copy", CopySource="my-bucket/in parts")
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket="my-bucket", MaxKeys=1)
    assert [page["Contents"][0]["Key"] for page in pages] == ["copy", "in parts"]
    with pytest.raises(botocore.exceptions.ClientError, match=REFUSED):
        s3.create_bucket(Bucket="other")


@pytest.fixture(scope="module")
def tools():
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", f"--app-dir={HERE / 'upstreams'}", f"--port={port}"]
    with serving([*command, "tools:app"], port):
        yield f"http://127.0.0.1:{port}"


def call_tool(proxy, tool, arguments=None, **login):
    async def call():
        http = httpx2.AsyncClient(**login)
        async with (
            http,
            Client(streamable_http_client(f"{proxy.url}/mcp", http_client=http)) as mcp,
        ):
            assert len((await mcp.list_tools()).tools) == 2
            return (await mcp.call_tool(tool, arguments or {})).content[0].text

    return asyncio.run(call())


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_mcp_with_a_key_and_with_its_own_login(recipe, tools):

    proxy = recipe("mcp", tools)
    emma = ["search_books", {"title": "Emma"}]
    assert call_tool(proxy, *emma, headers=bearer(proxy.key())) == "found Emma"
    grant = proxy.grant()
    auth = ClientCredentialsAuth(
        f"{proxy.url}/mcp",
        issuer=proxy.url,
        scopes=[],
        client_id=grant["id"],
        client_secret=grant["secret"],
    )
    assert call_tool(proxy, *emma, auth=auth) == "found Emma"
    searcher = bearer(proxy.key("--tool=search_*"))
    assert call_tool(proxy, *emma, headers=searcher) == "found Emma"
    for headers, why in [(searcher, "this tool"), (bearer(proxy.key("--allow=GET /")), REFUSED)]:
        with pytest.raises(Exception) as refused:
            call_tool(proxy, "delete_books", headers=headers)
        assert why in repr(refused.value)


def assert_metered(proxy, units):
    rows = eventually(lambda: [row for row in proxy.json("usage") if row["units"] >= units])
    assert (rows[0]["units"], rows[0]["estimated"]) == (units, 0)


def test_the_meters_agree_with_the_sdks(recipe, vendors):
    proxy = recipe("openai", vendors)
    client = openai.OpenAI(base_url=f"{proxy.url}/openai/v1", api_key=proxy.key())
    with_usage = {"stream": True, "stream_options": {"include_usage": True}}
    answers = [
        client.chat.completions.create(**ASK),
        list(client.chat.completions.create(**ASK, **with_usage))[-1],
        client.responses.create(model="m", input="Count."),
        list(client.responses.create(model="m", input="Count.", stream=True))[-1].response,
    ]
    assert_metered(proxy, sum(answer.usage.total_tokens for answer in answers))

    proxy = recipe("anthropic", vendors)
    client = anthropic.Anthropic(base_url=f"{proxy.url}/anthropic", api_key=proxy.key())
    with client.messages.stream(**ASK, max_tokens=9) as stream:
        answers = [stream.get_final_message(), client.messages.create(**ASK, max_tokens=9)]
    figures = [item for answer in answers for item in answer.usage.model_dump().items()]
    assert_metered(proxy, sum(count or 0 for name, count in figures if name.endswith("_tokens")))

    proxy = recipe("gemini", vendors)
    client = genai.Client(api_key=proxy.key(), http_options={"base_url": f"{proxy.url}/gemini"})
    ask = {"model": "m", "contents": "Count."}
    models = client.models
    answers = [models.generate_content(**ask), list(models.generate_content_stream(**ask))[-1]]
    assert_metered(proxy, sum(answer.usage_metadata.total_token_count for answer in answers))
