"""peer.py ROLE HOST PORT: a DCCP program as one would write it for Linux."""

import asyncio
import errno
import socket
import sys
from typing import Callable

SOCK_DCCP, IPPROTO_DCCP, SOL_DCCP, DCCP_SOCKOPT_GET_CUR_MPS = 6, 33, 269, 5

role, host, port = sys.argv[1], sys.argv[2], int(sys.argv[3])
sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, SOCK_DCCP, IPPROTO_DCCP)


def listen() -> None:
    sock.bind((host, port))
    sock.listen()
    print("listening", flush=True)


def client() -> None:
    """Sends each line of input, and prints the answer."""
    sock.settimeout(30)
    sock.connect((host, port))
    try:
        sock.send(bytes(sock.getsockopt(SOL_DCCP, DCCP_SOCKOPT_GET_CUR_MPS) + 1))
        sys.exit("too large a datagram was taken")
    except OSError as error:
        if error.errno != errno.EMSGSIZE:
            raise
    for line in sys.stdin.buffer:
        sock.send(line)
        print(sock.recv(2000).decode(), end="", flush=True)


def server() -> None:
    """Echoes for one client, on an event loop."""

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        conn, _ = await loop.sock_accept(sock)
        while data := await loop.sock_recv(conn, 2000):
            await loop.sock_sendall(conn, data)

    listen()
    sock.setblocking(False)
    asyncio.run(serve())


def report(call: Callable[[], object]) -> None:
    try:
        print(call() or "done", flush=True)
    except OSError as error:
        print(errno.errorcode[error.errno or 0], flush=True)


def accept() -> None:
    listen()
    report(sock.accept)


def connect() -> None:
    report(lambda: sock.connect((host, port)))


def send() -> None:
    connect()
    for line in sys.stdin.buffer:
        sock.send(line)


def receive() -> None:
    connect()
    report(lambda: sock.recv(1) or "end of file")
    print(errno.errorcode.get(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)), flush=True)
    report(lambda: socket.socket(sock.family, SOCK_DCCP).connect((host, port)))


def burst() -> None:
    """Writes and leaves, without waiting for the handshake."""
    sock.setblocking(False)
    sock.connect_ex((host, port))
    sock.setblocking(True)
    for _ in range(20):
        sock.send(bytes(1000))


def churn() -> None:
    """Uses up many sockets, while one whose connection has failed stays open."""
    sock.setblocking(False)
    sock.connect_ex((host, port))
    print("ready", flush=True)
    for line in sys.stdin:
        for i in range(int(line)):
            with socket.socket(sock.family, SOCK_DCCP) as other:
                if i % 10 == 0:
                    other.listen()
                if i % 10 == 1:
                    other.connect_ex((host, port))
        print("made", line, end="", flush=True)
    print(errno.errorcode[sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)])


{f.__name__: f for f in (client, server, accept, connect, send, receive, burst, churn)}[role]()
