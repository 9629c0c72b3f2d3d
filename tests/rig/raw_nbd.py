"""An NBD client over a bare socket, which can break the protocol in any way."""

import contextlib
import socket
import struct

READ, WRITE, DISCONNECT, FLUSH, TRIM, CACHE, ZERO, BLOCK_STATUS = range(8)
OPT_EXPORT_NAME, OPT_ABORT, OPT_LIST, OPT_STARTTLS, OPT_INFO, OPT_GO = 1, 2, 3, 5, 6, 7
ACK = 1
ERR_UNSUP, ERR_INVALID, ERR_TLS_REQD, ERR_UNKNOWN = (2**31 + number for number in (1, 3, 5, 6))


def option(number, data=b""):
    return struct.pack(">8sII", b"IHAVEOPT", number, len(data)) + data


def request(command, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


class RawClient:
    def __init__(self, node, flags=3):
        host, port = node.node["listen"].split(":")
        self.socket = socket.create_connection((host, int(port)), timeout=120)
        self.send = self.socket.sendall
        assert self.receive(18).startswith(b"NBDMAGICIHAVEOPT")
        if flags is not None:
            self.send(struct.pack(">I", flags))

    def receive(self, size):
        data = bytearray()
        while len(data) < size:
            part = self.socket.recv(size - len(data))
            assert part, "the server closed the connection"
            data += part
        return bytes(data)

    def ask(self, number, data=b""):
        """Returns the type of the option's last reply."""
        self.send(option(number, data))
        while True:
            _, _, kind, length = struct.unpack(">QIII", self.receive(20))
            self.receive(length)
            if kind == ACK or kind >= 2**31:
                return kind

    def open(self, name="data"):
        """Opens the export, with simple replies."""
        self.send(option(OPT_EXPORT_NAME, name.encode()))
        self.receive(10)
        return self

    def reply(self):
        """Returns the error and the cookie. The data of a read is left to receive()."""
        magic, error, cookie = struct.unpack(">IIQ", self.receive(16))
        assert magic == 0x67446698
        return error, cookie

    def await_close(self):
        """Returns how many bytes came first."""
        count = 0
        with contextlib.suppress(ConnectionResetError):
            while part := self.socket.recv(1 << 20):
                count += len(part)
        return count
