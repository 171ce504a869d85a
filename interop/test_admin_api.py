"""The served OpenAPI document is valid, and the real server conforms to it."""

import jsonschema
import requests
import yaml
from conftest import ADMIN_TOKEN, eventually
from openapi_spec_validator import validate


def test_every_operation_answers_as_documented(keyward, httpbin):
    proxy = keyward(bin={"upstream": httpbin})
    document = requests.get(f"{proxy.admin}/openapi.json").json()
    validate(document)
    schemas = document["components"]["schemas"]
    for schema in schemas.values():
        # Make validation fail if the server sends a field that the document lacks.
        schema["additionalProperties"] = False
    operations = {
        operation["operationId"]: (method, path, operation)
        for path, item in document["paths"].items()
        for method, operation in item.items()
        if method != "parameters"
    }
    succeeded = set()

    def check(value, content, media):
        jsonschema.validate(
            value, {**content[media]["schema"], "components": document["components"]}
        )

    def call(name, status, id="", body=None, token=ADMIN_TOKEN, **query):
        method, path, operation = operations[name]
        url, headers = proxy.admin + path.format(id=id), {"Authorization": f"Bearer {token}"}
        reply = requests.request(method, url, params=query, json=body, headers=headers)
        assert reply.status_code == status, reply.text
        described = document["components"]["responses"]["Problem"]
        if reply.ok:
            described = operation["responses"][str(status)]
            succeeded.add(name)
            if body:
                check(body, operation["requestBody"]["content"], "application/json")
        assert bool(reply.content) == ("content" in described)
        if reply.content:
            check(reply.json(), described["content"], reply.headers["Content-Type"])
            return reply.json()

    terms = {"routes": ["bin"], "uses": 1, "expires": "30d", "token_ttl": "5m", "max_tokens": 2}
    terms |= {"client": "a", "allow": ["GET /**"], "rate": "9/s", "quota": "9/day", "cmi5": False}
    terms |= {"key": False, "from": ["127.0.0.1"], "require": ["a=b"], "tools": ["a*"]}
    terms |= {"budget": "9/day", "spend": "0.5/month"}
    assert terms.keys() == schemas["NewGrant"]["properties"].keys()
    grant, plain = (call("createGrant", 201, body=body) for body in (terms, {"client": "b"}))
    url = call("rotateGrant", 200, grant["id"], {"overlap": "0s"})["url"]
    assert [requests.post(each).status_code for each in (grant["url"], url, url)] == [410, 200, 410]
    assert call("updateGrant", 200, plain["id"], {"uses": 5, "rate": None})["uses"] == 5
    token = call("issueToken", 201, grant["id"])
    assert call("getGrant", 200, grant["id"])["status"] == "spent"
    after = call("listGrants", 200, limit=1)["next"]
    assert call("listGrants", 200, after=after)["items"][0]["id"] == plain["id"]
    assert len(call("listTokens", 200, grant=grant["id"])["items"]) == 2
    call("revokeToken", 204, token["id"])
    call("revokeGrant", 200, grant["id"])
    assert len(call("listAudit", 200, grant=grant["id"])["items"]) == 8
    requests.get(f"{proxy.url}/bin/get", headers={"auth-token": proxy.token()})
    rows = eventually(lambda: call("getUsage", 200, by="day,client")["items"])
    assert rows[0]["calls"] == 1
    assert succeeded == operations.keys()

    assert call("createGrant", 201, body={"client": "c", "key": True})["access_token"]
    call("issueToken", 409, grant["id"])
    call("createGrant", 400, body={"client": 7})
    call("listGrants", 400, limit=1001)
    for name, (_, path, _) in operations.items():
        call(name, 401, "x", token="wrong")
        if "{id}" in path:
            call(name, 404, "x")


def test_the_document_is_served_as_yaml_too(keyward, httpbin):
    url = keyward(bin={"upstream": httpbin}).admin + "/openapi"
    assert yaml.safe_load(requests.get(f"{url}.yaml").text) == requests.get(f"{url}.json").json()
