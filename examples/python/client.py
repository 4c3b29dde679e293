"""Send each message as a datagram, in frames, and print the answers.

python3 examples/python/client.py 192.0.2.2:5001 hello world
"""

import sys
from contextlib import closing

from dccptun import DCCPError, Session


def main(address: str, messages: list[str]) -> None:
    with closing(Session(op="connect", address=address, service="ECHO")) as connection:
        connection.socket.settimeout(10)  # DCCP does not retransmit, so an answer may never come
        for message in messages:
            connection.send(message.encode())
            answer = connection.receive()
            if answer is None:
                sys.exit("the server closed the connection")
            print(answer.decode(errors="replace"))


if __name__ == "__main__":
    if not sys.argv[2:]:
        sys.exit("usage: client.py HOST:PORT MESSAGE...")
    try:
        main(sys.argv[1], sys.argv[2:])
    except (DCCPError, OSError) as error:
        sys.exit(str(error))
