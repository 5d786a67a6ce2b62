"""A local S3 server: moto's. It keeps objects and serves ranges, and checks no signature."""

import logging
from contextlib import contextmanager

import boto3
from moto.backends import get_backend
from moto.server import ThreadedMotoServer
from werkzeug import Request, Response

from coinslot.local.ports import LOOPBACK, free_port

BUCKET = "clips"


class S3:
    def __init__(self, port):
        self.settings = {
            "s3_url": f"http://{LOOPBACK}:{port}",
            "s3_bucket": BUCKET,
            "s3_region": "us-east-1",
            "s3_access_key_id": "test-key",
            "s3_secret_access_key": "test-secret",
        }
        self.may_list = self.may_read = True
        session = boto3.Session("test-key", "test-secret", region_name="us-east-1")
        self.client = session.client("s3", endpoint_url=self.settings["s3_url"])

    def unfinished_uploads(self):
        return self.client.list_multipart_uploads(Bucket=BUCKET).get("Uploads", [])

    def with_rights(self, app):
        """The server, as S3 answers a caller who lacks `s3:ListBucket`, or `s3:GetObject`."""

        @Request.application
        def guarded(request):
            response = Response.from_app(app, request.environ, buffered=True)
            reads = request.method in ("GET", "HEAD") or "x-amz-copy-source" in request.headers
            missing = response.status_code == 404 and "uploadId" not in request.args
            if reads and (not self.may_read or (missing and not self.may_list)):
                return Response(
                    "<Error><Code>AccessDenied</Code></Error>", 403, mimetype="text/xml"
                )
            return response

        return guarded

    def keys(self):
        return {o["Key"] for o in self.client.list_objects_v2(Bucket=BUCKET).get("Contents", ())}


@contextmanager
def serving():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    port = free_port()
    server = ThreadedMotoServer(LOOPBACK, port, verbose=False)
    server.start()
    try:
        s3 = S3(port)
        server._server.app = s3.with_rights(server._server.app)
        s3.client.create_bucket(Bucket=BUCKET)
        yield s3
    finally:
        server.stop()
        # moto keeps its buckets in the process, and not in the server.
        get_backend("s3").reset()
