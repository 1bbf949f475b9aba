"""Serves moto's S3 on a free port of loopback, and prints the port."""

import logging
import sys
import threading
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIEnvironment

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

LOOPBACK = "127.0.0.1"


def refuse_outgoing(event: str, arguments: tuple[object, ...]) -> None:
    """Lets the process listen, but neither connect nor look up a name."""
    is_allowed = event in ("socket.__new__", "socket.bind", "socket.gethostname") or (
        event == "socket.getaddrinfo" and arguments[0] == LOOPBACK
    )
    if event.startswith("socket.") and not is_allowed:
        raise PermissionError(f"the mock may not call {event}")


def main() -> None:
    sys.addaudithook(refuse_outgoing)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3, lock = create_backend_app("s3"), threading.Lock()

    # moto's conditional put is not atomic, and S3's is.
    def one_at_a_time(
        request: WSGIEnvironment, respond: StartResponse
    ) -> Iterable[bytes]:
        with lock:
            return s3(request, respond)

    server = make_server(LOOPBACK, 0, one_at_a_time, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main()
