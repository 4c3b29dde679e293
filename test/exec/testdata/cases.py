"""cases.py CASE: both ends of a connection on loopback, in an order that is easy to get wrong."""

import ctypes
import errno
import os
import select
import socket
import struct
import sys

SOCK_DCCP, PR_SET_DUMPABLE, EXPEDITED = 6, 4, 184
ADDRESS = ("127.0.0.1", 5001)


def new_socket() -> socket.socket:
    return socket.socket(socket.AF_INET, SOCK_DCCP)


def listener() -> socket.socket:
    sock = new_socket()
    sock.bind(ADDRESS)
    sock.listen()
    return sock


def dial() -> socket.socket:
    """Returns during the handshake."""
    sock = new_socket()
    sock.setblocking(False)
    sock.connect_ex(ADDRESS)
    sock.setblocking(True)
    return sock


def linger() -> None:
    """Prints how clients see the end, when the server closes at once."""
    server, ends = listener(), set()
    server.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    for _ in range(50):
        with dial() as client:
            server.accept()[0].close()
            client.recv(1)
            ends.add(errno.errorcode.get(client.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)))
    print(*ends)


def late_class() -> None:
    """Sets the class of service after listen, and during the handshake."""
    server = listener()
    server.setsockopt(socket.SOL_IP, socket.IP_TOS, EXPEDITED)
    client = dial()
    client.setsockopt(socket.SOL_IP, socket.IP_TOS, EXPEDITED)
    print("set", flush=True)
    accepted = server.accept()[0]
    client.send(bytes(1000))
    accepted.send(accepted.recv(1000))
    print(len(client.recv(1000)))


def buffer() -> None:
    server, client = listener(), new_socket()
    for size in 1, 1 << 20:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
    client.connect(server.getsockname())
    print(client.send(bytes(8000)))


def undumpable() -> None:
    server = listener()
    ctypes.CDLL(None).prctl(PR_SET_DUMPABLE, 0, 0, 0, 0)
    server.accept()


def never_accept() -> None:
    server = listener()
    print("listening", flush=True)
    select.select([server], [], [])
    sys.stdin.read()
    os._exit(0)


def flood() -> None:
    """Sends more than a socket holds to a server that never accepts."""
    with listener(), dial() as client:
        for _ in range(1000):
            client.send(bytes(1000))
        print("sent", flush=True)
        sys.stdin.read()


def disconnect() -> None:
    """Gives up a connection with more unread than a socket holds."""
    server, client = listener(), dial()
    accepted = server.accept()[0]
    for _ in range(1000):
        accepted.send(bytes(1000))
    unspecified = bytes(16)
    print(ctypes.CDLL(None).connect(client.fileno(), unspecified, len(unspecified)))
    accepted.recv(1)
    print(errno.errorcode.get(accepted.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)))


{f.__name__: f for f in (linger, late_class, buffer, undumpable, never_accept, flood, disconnect)}[sys.argv[1]]()
