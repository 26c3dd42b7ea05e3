"""An S3 bucket in which every object is a document."""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError
from botocore.parsers import ResponseParserError

from saml_operator.api.failure import Failure, Reason
from saml_operator.net.tls import system_authorities
from saml_operator.sources.stores.job import Job, fetch_failed

_SIGNATURES = "signatures.json"
_ADVICE = {
    "NoSuchBucket": "there is no such bucket",
    "AccessDenied": "access was denied; check secretRef, or see --allow-trusted-ambient-credentials",
    "InvalidAccessKeyId": "the access key is unknown; check secretRef",
    "SignatureDoesNotMatch": "the secret key is wrong; check secretRef",
    "PermanentRedirect": "the bucket is in another region; set s3.region",
}


def _credentials(job: Job) -> tuple[str | None, str | None, str | None]:
    if job.ambient:
        with job.unguarded():
            found = boto3.Session().get_credentials()
            if found is None:
                raise fetch_failed("the operator has no cloud identity; set secretRef")
            frozen = found.get_frozen_credentials()
        return frozen.access_key, frozen.secret_key, frozen.token

    def first(*names: str) -> str | None:
        return next((job.secret[name].strip() for name in names if name in job.secret), None)

    key = first("accessKeyID", "AWS_ACCESS_KEY_ID", "username")
    secret = first("secretAccessKey", "AWS_SECRET_ACCESS_KEY", "password")
    if bool(key) != bool(secret):
        raise Failure(Reason.REFERENCE_NOT_FOUND, "the Secret needs both accessKeyID and secretAccessKey")
    return key, secret, first("sessionToken", "AWS_SESSION_TOKEN")


def _client(job: Job) -> Any:
    key, secret, token = _credentials(job)
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    endpoint = job.settings.get("endpoint")
    config = Config(
        signature_version="s3v4" if key else UNSIGNED,
        s3={"addressing_style": "path" if endpoint else "auto"},
        proxies=dict.fromkeys(("http", "https"), job.proxy) if job.proxy else {},
        proxies_config={
            "proxy_ca_bundle": job.authorities_file()
            if job.tenant_proxy
            else job.private_file("system", system_authorities())
        }
        if job.proxy
        else None,
        client_cert=job.certificate_file,
        retries={"total_max_attempts": 2},
    )
    client = boto3.client(
        "s3",
        endpoint_url=endpoint,
        region_name=job.settings["region"],
        aws_access_key_id=key,
        aws_secret_access_key=secret,
        aws_session_token=token,
        verify=job.authorities_file(),
        config=config,
    )
    job.reach_over_http(urlsplit(client.meta.endpoint_url).hostname or "")
    return client


def read(job: Job) -> None:
    try:
        _read(job, _client(job))
    except ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        code = error.response.get("Error", {}).get("Code")
        fallback = _ADVICE["AccessDenied"] if status == 403 else f"the server answered HTTP {status}"
        raise fetch_failed(_ADVICE.get(code, fallback)) from None


def _pages(client: Any, bucket: str, prefix: str) -> Iterator[dict[str, Any]]:
    """boto3's own paginator takes any page that it cannot read for the last."""
    tokens: list[str] = []
    while True:
        try:
            page = client.list_objects_v2(
                Bucket=bucket, Prefix=prefix, **({"ContinuationToken": tokens[-1]} if tokens else {})
            )
        except ResponseParserError:
            page = {}
        if "IsTruncated" not in page:
            raise fetch_failed("a page of its listing is not S3's XML; check s3.endpoint, and any proxy before it")
        yield page
        if not page["IsTruncated"]:
            return
        if page.get("NextContinuationToken") in (None, "", *tokens):
            raise fetch_failed(
                "its listing is cut short, with no token for the rest; the server must support ListObjectsV2"
            )
        tokens.append(page["NextContinuationToken"])


def _read(job: Job, client: Any) -> None:
    bucket, last = job.settings["bucket"], job.last_objects
    known = json.loads(Path(last, _SIGNATURES).read_text()) if last and Path(last, _SIGNATURES).exists() else {}
    signatures = {}
    for page in _pages(client, bucket, job.settings.get("prefix", "")):
        for listed in page.get("Contents", ()):
            key = listed["Key"]
            if key.endswith("/"):
                continue
            job.expect(listed["Size"])
            # The ETag stays the same when only the metadata, and so the signer, is replaced.
            file = hashlib.sha256(repr((key, listed.get("ETag"), listed.get("LastModified"))).encode()).hexdigest()
            if last and file in known:
                data, signatures[file] = Path(last, file).read_bytes(), known[file]
            else:
                reply = client.get_object(Bucket=bucket, Key=key)
                job.expect(reply["ContentLength"])
                data = reply["Body"].read()
                signatures[file] = {name.lower(): value for name, value in reply["Metadata"].items()}.get("signature")
            job.add(key, data, signatures[file], file)
    Path(_SIGNATURES).write_text(json.dumps(signatures))
