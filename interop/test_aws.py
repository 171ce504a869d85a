"""Tests the `aws` credential against moto, with signature verification turned on."""

import os
import random
import subprocess
from http.client import HTTPConnection

import pytest
import requests
from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from conftest import REGION, aws_client


def route(moto, service, **changes):
    url, keys = moto
    aws = {**keys, "region": REGION, "service": service, **changes}
    return {"upstream": url, "credential": {"aws": aws}}


def test_s3_takes_streamed_bodies_odd_keys_ranges_and_copies(keyward, moto):
    proxy = keyward(s3=route(moto, "s3"), wrong=route(moto, "s3", secret_access_key="not-the-key"))
    session = requests.Session()
    session.headers["auth-token"] = proxy.token()
    bucket = f"{proxy.url}/s3/photos"
    assert session.put(bucket).status_code == 200
    assert "SignatureDoesNotMatch" in session.get(f"{proxy.url}/wrong/photos").text

    content = random.Random(1).randbytes(40 << 20)
    assert session.put(f"{bucket}/large", content).status_code == 200
    assert session.get(f"{bucket}/large").content == content
    piece = session.get(f"{bucket}/large", headers={"Range": "bytes=100000-100009"})
    assert piece.content == content[100000:100010]
    for key in ["a b", "dir/é.txt", "a~b-c"]:
        assert session.put(f"{bucket}/{key}", b"x").status_code == 200, key
    assert "<Key>a~b-c</Key>" in session.get(f"{bucket}?prefix=a~&list-type=2").text

    session.headers["auth-token"] = proxy.token("--allow=* /photos/dir/**")
    for source, status in [("photos/dir/%C3%A9.txt", 200), ("photos/large", 403)]:
        copy = session.put(f"{bucket}/dir/copy", headers={"x-amz-copy-source": source})
        assert copy.status_code == status, copy.text


def test_boto3_works_through_it_for_s3_and_for_a_service_that_hashes_bodies(keyward, moto):
    proxy = keyward(s3=route(moto, "s3"), sqs=route(moto, "sqs"))
    token = proxy.token()

    s3, sqs = (aws_client(name, f"{proxy.url}/{name}", token) for name in ["s3", "sqs"])
    s3.create_bucket(Bucket="notes")
    s3.put_object(Bucket="notes", Key="one", Body=b"text", Metadata={"by": "a  client"})
    assert s3.get_object(Bucket="notes", Key="one")["Body"].read() == b"text"
    queue = sqs.create_queue(QueueName="jobs")["QueueUrl"]
    text = os.urandom(100_000).hex()
    sqs.send_message(QueueUrl=queue, MessageBody=text)
    assert sqs.receive_message(QueueUrl=queue)["Messages"][0]["Body"] == text

    headers = {"auth-token": token, "X-Amz-Target": "AmazonSQS.ListQueues"}
    headers["Content-Type"] = "application/x-amz-json-1.0"
    chunked = requests.post(f"{proxy.url}/sqs", iter([b"{", b"}"]), headers=headers)
    assert chunked.json()["QueueUrls"] == [queue]


def test_boto3_reads_ranges_and_stored_codings_and_shares_nothing_under_a_scope(keyward, moto):
    proxy = keyward(files=route(moto, "s3"))
    owner = aws_client("s3", f"{proxy.url}/files", proxy.token())
    owner.create_bucket(Bucket="files")
    s3 = aws_client("s3", f"{proxy.url}/files", proxy.token("--allow=* /files/*.txt"))
    key = {"Bucket": "files", "Key": "a-b.txt"}
    s3.put_object(**key, Body=b"0123456789abcdef", ACL="private")
    assert s3.get_object(**key, Range="bytes=0-9")["Body"].read() == b"0123456789"
    s3.copy_object(Bucket="files", Key="copy.txt", CopySource=key)
    assert s3.get_object(Bucket="files", Key="copy.txt")["Body"].read() == b"0123456789abcdef"

    for coding, program in [("br", "brotli"), ("zstd", "zstd")]:
        stored = subprocess.check_output([program, "-c"], input=b"some text\n" * 50_000)
        s3.put_object(**key, Body=stored, ContentType="text/plain", ContentEncoding=coding)
        assert s3.get_object(**key)["Body"].read() == stored

    for share in [s3.put_object, s3.put_object_acl, s3.create_multipart_upload]:
        with pytest.raises(ClientError, match="hand out or widen rights"):
            share(**key, ACL="public-read")


@pytest.mark.parametrize(("service", "signer"), [("s3", S3SigV4Auth), ("execute-api", SigV4Auth)])
def test_generated_requests_are_signed_as_botocore_signs_them(keyward, server, service, signer):
    keys = {
        "access_key_id": "AKID",
        "secret_access_key": "a-secret-key",
        "session_token": "a+token",
    }
    botocore = signer(Credentials(*keys.values()), service, REGION)

    def verify(request, _):
        authorization = request.headers["Authorization"]
        names = authorization.split("SignedHeaders=")[1].split(",")[0].split(";")
        # The request line has the path as it was sent, with any repeated slashes.
        same = AWSRequest("GET", url + request.requestline.split()[1])
        for name in names:
            for value in request.headers.get_all(name):
                same.headers[name] = value
        same.context["timestamp"] = request.headers["x-amz-date"]
        text = botocore.string_to_sign(same, botocore.canonical_request(same))
        return 200 if authorization.endswith(botocore.signature(text, same)) else 400, "a/b", b""

    url = server(verify)
    proxy = keyward(api=route((url, keys), service))
    token, pick = proxy.token(), random.Random(1).choices
    pieces = ["a", "B", "-", "~", "+", "%20", "%E9", "%c3%a9", "*", ":", "@", "=", "&", "/", "//"]
    for _ in range(200):
        target = "/api/x{}?q{}".format(*("".join(pick(pieces, k=4)) for _ in range(2)))
        client = HTTPConnection("127.0.0.1", proxy.port)
        client.putrequest("GET", target)
        client.putheader("auth-token", token)
        for name in pick(["x-amz-meta-a", "X-Amz-Meta-A", "x-amz-meta-a-b"], k=2):
            client.putheader(name, "".join(pick(["v", " ", "\t", ",", '"'], k=5)))
        client.endheaders()
        assert client.getresponse().status == 200, target


def test_a_wrong_key_counts_as_a_refused_credential(keyward, moto):
    wrong = {"secret_access_key": "not-the-key"}
    proxy = keyward(s3=route(moto, "s3", **wrong), sts=route(moto, "sts", access_key_id="UNKNOWN"))
    headers = {"auth-token": proxy.token()}
    assert requests.get(f"{proxy.url}/s3/photos", headers=headers).status_code == 403
    assert (
        requests.post(
            f"{proxy.url}/sts", {"Action": "GetCallerIdentity"}, headers=headers
        ).status_code
        == 403
    )
    metrics = requests.get(f"{proxy.admin}/metrics").text
    assert metrics.count('keyward_upstream_errors_total{kind="credential_refused"') == 2
