"""Send every datagram back, in descriptor mode: plain recv and send, with no frames.

python3 examples/python/server.py :5001
"""

import socket
import sys
import threading
from contextlib import closing, suppress

from dccptun import DCCPError, Session


def echo(descriptor: int) -> None:
    with socket.socket(fileno=descriptor) as connection, suppress(ConnectionError):
        # An empty datagram reads like the end of file, but only a datagram brings credentials.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        while True:
            datagram, credentials, _, _ = connection.recvmsg(65535, socket.CMSG_SPACE(12))
            if not credentials:
                return
            connection.send(datagram)


def main(address: str) -> None:
    with closing(Session(op="listen", address=address, services=["ECHO"])) as listener:
        print("listening on", listener.reply["local"], flush=True)
        while True:
            # The connection lasts as long as the descriptor; the session would only bring events.
            with closing(Session(op="accept", listener=listener.reply["listener"], fd=True)) as accepted:
                threading.Thread(target=echo, args=accepted.descriptors, daemon=True).start()


if __name__ == "__main__":
    if len(sys.argv[1:]) != 1:
        sys.exit("usage: server.py [ADDR]:PORT")
    try:
        main(sys.argv[1])
    except (DCCPError, OSError) as error:
        sys.exit(str(error))
