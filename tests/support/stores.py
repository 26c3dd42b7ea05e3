"""Real MongoDB, Valkey and SeaweedFS."""

import contextlib
import json
from functools import cache

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from devtools.control_plane import free_port, tool, wait_for
from devtools.keys import KeyPair
from tests.support.servers import server

S3_SECRET = "test"


@cache
def chain():
    """An intermediate authority, and a server's certificate from it."""
    middle = KeyPair.new("middle", issuer=KeyPair.new("root", is_authority=True), is_authority=True)
    return middle, KeyPair.new("leaf", issuer=middle)


@contextlib.contextmanager
def mongodb(folder, *flags):
    """Yields its port."""
    port = free_port()
    (data := folder / f"mongodb-{port}").mkdir()
    address = ["--bind_ip=127.0.0.1", f"--port={port}", "--nounixsocket"]
    with server([tool("mongod"), f"--dbpath={data}", "--wiredTigerCacheSizeGB=0.25", *address, *flags], port):
        yield port


def valkey_command(port, *flags):
    return [tool("valkey-server"), "--port", port, "--bind", "127.0.0.1", "--save", "", *flags]


@contextlib.contextmanager
def seaweedfs(folder, *access_keys):
    """Yields a client of the first key's, with the bucket cas made."""
    ports = {part: free_port() for part in ("master", "volume", "filer", "s3")}
    identities = [
        {"name": key, "credentials": [{"accessKey": key, "secretKey": S3_SECRET}], "actions": ["Admin"]}
        for key in access_keys
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    command = [tool("weed"), "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3"]
    command += ["-s3.ip.bind=127.0.0.1", "-s3.port.iceberg=0", f"-s3.config={folder}/s3.json"]
    command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=20"]
    for part, port in ports.items():
        command += [f"-{part}.port={port}", f"-{part}.port.grpc={free_port()}"]
    client = boto3.client(
        "s3",
        endpoint_url=f"http://127.0.0.1:{ports['s3']}",
        aws_access_key_id=access_keys[0],
        aws_secret_access_key=S3_SECRET,
        region_name="us-east-1",
        config=Config(proxies={}),
    )

    def make_bucket():
        with contextlib.suppress(BotoCoreError, ClientError):
            return client.create_bucket(Bucket="cas")

    with server(command, ports["s3"], {"AWS_EC2_METADATA_DISABLED": "true"}, cwd=folder):
        wait_for(make_bucket, "SeaweedFS", pause=0.5)
        yield client
