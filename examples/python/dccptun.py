"""The dccptun socket protocol (docs/socket.md), with the standard library alone."""

import json
import os
import socket
import stat
import struct
from typing import Any

DATAGRAM, EVENT = 0, 1
HEADER = struct.Struct("!BBH")  # kind, priority, length


class DCCPError(Exception):
    """A failure with a stable code, such as "connection_refused"."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def _private(directory: str) -> bool:
    try:
        info = os.lstat(directory)
    except OSError:
        return False
    return stat.S_ISDIR(info.st_mode) and info.st_uid == os.geteuid() and not info.st_mode & 0o077


def _open() -> socket.socket:
    paths = [os.environ.get("DCCPTUN_SOCKET", "")]
    if not paths[0]:
        own = [f"{os.environ.get('XDG_RUNTIME_DIR', '')}/dccptun", f"/tmp/dccptun-{os.geteuid()}"]
        paths = [f"{directory}/dccptun.sock" for directory in ["/run/dccptun", *filter(_private, own)]]
    for path in paths:
        daemon = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            daemon.connect(path)
        except OSError as error:
            daemon.close()
            reason = error.strerror
        else:
            return daemon
    raise DCCPError("no_daemon", f"no daemon at {' or '.join(paths)} ({reason}); start `dccptun run`")


class Session:
    """One request to the daemon, its reply, and the frames that follow."""

    def __init__(self, **request: object) -> None:
        self.socket = _open()
        self.descriptors: list[int] = []
        self._buffer = bytearray()
        try:
            self.socket.sendall(json.dumps(request).encode() + b"\n")
            while b"\n" not in self._buffer:
                self._fill()
            # Frames may have come in the same read as the reply.
            line, _, self._buffer = self._buffer.partition(b"\n")
            self.reply: dict[str, Any] = json.loads(line)
            if not self.reply["ok"]:
                raise DCCPError(self.reply["error"]["code"], self.reply["error"]["message"])
        except BaseException:
            self.close()
            raise

    def _fill(self) -> None:
        data, descriptors, _, _ = socket.recv_fds(self.socket, 1 << 16, 1)
        if not data:
            raise DCCPError("daemon_stopped", "the daemon hung up; start it again")
        self._buffer += data
        self.descriptors += descriptors

    def send(self, datagram: bytes, priority: int = 0) -> None:
        """Send one datagram."""
        self.socket.sendall(HEADER.pack(DATAGRAM, priority, len(datagram)) + datagram)

    def receive(self) -> bytes | None:
        """Return the next datagram, or None once the connection has closed cleanly."""
        while True:
            while len(self._buffer) < HEADER.size:
                self._fill()
            kind, _, length = HEADER.unpack_from(self._buffer)
            end = HEADER.size + length
            while len(self._buffer) < end:
                self._fill()
            body = bytes(self._buffer[HEADER.size : end])
            del self._buffer[:end]
            if kind == DATAGRAM:
                return body
            if kind == EVENT:
                event = json.loads(body)
                if "error" in event:
                    raise DCCPError(event["error"]["code"], event["error"]["message"])
                if event["event"] == "closed":
                    return None

    def close(self) -> None:
        """Hang up. The daemon first sends all that was written."""
        self.socket.close()
