"""Stands in for Docker's DNS server: it answers with each container's present address, on loopback."""

import socket
import socketserver
import struct
import threading
from collections.abc import Callable

HEADER_BYTES = 12
# An authoritative answer. Its last four bits are the error.
ANSWER_FLAGS = 0x8580
NO_SUCH_NAME = 3
# As Docker gives it. A resolver that went by this would keep an old address for ten minutes.
TIME_TO_LIVE_SECONDS = 600


def respond(query: bytes, address_of: Callable[[str], str | None]) -> bytes:
    """Answers a query for the IPv4 address of a name with one label."""
    name_end = query.index(0, HEADER_BYTES)
    question = query[HEADER_BYTES : name_end + 5]
    address = address_of(query[HEADER_BYTES + 1 : name_end].decode())
    if address is None:
        return query[:2] + struct.pack(">5H", ANSWER_FLAGS | NO_SUCH_NAME, 1, 0, 0, 0) + question
    name_pointer, type_a, class_internet = 0xC000 | HEADER_BYTES, 1, 1
    answer = struct.pack(">3HIH", name_pointer, type_a, class_internet, TIME_TO_LIVE_SECONDS, 4)
    return query[:2] + struct.pack(">5H", ANSWER_FLAGS, 1, 1, 0, 0) + question + answer + socket.inet_aton(address)


def start(address_of: Callable[[str], str | None]) -> str:
    """Serves until the process ends, and gives its `address:port`."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            query, connection = self.request
            connection.sendto(respond(query, address_of), self.client_address)

    server = socketserver.UDPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"127.0.0.1:{server.server_address[1]}"
