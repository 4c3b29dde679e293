"""Prints the number of each signal that arrives, and exits with status 7 on number 64."""

import os
import signal

LAST = 64
awaited = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGUSR1, signal.SIGTERM, signal.SIGWINCH, 40, LAST}
signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
print(f"program {os.getpid()}.", flush=True)
while (number := signal.sigwait(awaited)) != LAST:
    print(f"got {int(number)}.", flush=True)
raise SystemExit(7)
