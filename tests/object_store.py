"""SeaweedFS's S3 gateway, on loopback and with made-up keys."""

import json
import os
import secrets
import time
from contextlib import contextmanager

from pyarrow import fs

from scripts.cluster import HOST, background, free_port
from tests.programs import find

KEY, SECRET, REGION = "made-up-key", "made-up-secret", "us-east-1"


@contextmanager
def object_store(folder):
    identity = {"name": "tests", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    identity["actions"] = ["Admin", "Read", "List", "Write"]
    (folder / "keys.json").write_text(json.dumps({"identities": [identity]}))
    ports = {
        f"{part}.port{kind}": free_port()
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    command = [find("weed"), "-logtostderr", "server", "-s3", f"-dir={folder}"]
    command += [f"-ip={HOST}", f"-ip.bind={HOST}", f"-s3.config={folder}/keys.json"]
    command += [
        "-master.telemetry=false",
        "-s3.port.iceberg=0",
        "-master.volumeSizeLimitMB=64",
        "-volume.max=1000",
    ]
    command += [f"-{name}={port}" for name, port in ports.items()]
    with background(command, folder / "weed.log", "Start Seaweed S3 API Server"):
        yield {
            "AWS_ENDPOINT_URL": f"http://{HOST}:{ports['s3.port']}",
            "AWS_ENDPOINT_URL_S3": f"http://{HOST}:{ports['s3.port']}",
            "AWS_REGION": REGION,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_CONFIG_FILE": os.devnull,
        }


def client(environment):
    """One that shares no code with hor-spark."""
    return fs.S3FileSystem(
        access_key=KEY,
        secret_key=SECRET,
        region=REGION,
        endpoint_override=environment["AWS_ENDPOINT_URL"],
        allow_bucket_creation=True,
    )


def new_bucket(environment):
    name = f"shop-{secrets.token_hex(4)}"
    store = client(environment)
    for left in reversed(range(20)):  # at first it does not listen, and then it has no volumes
        try:
            store.create_dir(name)
            with store.open_output_stream(f"{name}/probe") as stream:
                stream.write(b"probe")
            store.move(f"{name}/probe", f"{name}/moved")
            store.delete_file(f"{name}/moved")
            return f"s3://{name}"
        except OSError:
            if not left:
                raise
            time.sleep(0.5)
