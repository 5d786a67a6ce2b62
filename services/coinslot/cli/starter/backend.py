"""The work that you sell. Replace `upscale` with a call to your model.

    python3 backend.py [PORT]

It checks no token and charges nothing, so it listens on this machine only.
"""

import contextlib
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

MAX_BODY_BYTES = 1024 * 1024


def upscale(picture: str) -> str:
    """Make a picture that is drawn in text twice as wide and twice as high."""
    rows = ("".join(2 * character for character in row) for row in picture.splitlines())
    return "".join(2 * f"{row}\n" for row in rows)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if self.path.partition("?")[0] != "/upscale":
            self.reply(HTTPStatus.NOT_FOUND, "The only route is POST /upscale.\n")
        elif not length.isdecimal():
            self.reply(HTTPStatus.LENGTH_REQUIRED, "Send a picture, with its Content-Length.\n")
        elif int(length) > MAX_BODY_BYTES:
            self.reply(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "A picture may be up to 1 MiB.\n")
        else:
            picture = self.rfile.read(int(length)).decode(errors="replace")
            self.reply(HTTPStatus.OK, upscale(picture))

    def reply(self, status: HTTPStatus, text: str) -> None:
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    port = int(sys.argv[1]) if sys.argv[1:] else 9000
    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        sys.stderr.write(f"The backend is ready at http://127.0.0.1:{port}\n")
        with contextlib.suppress(KeyboardInterrupt):
            server.serve_forever()
