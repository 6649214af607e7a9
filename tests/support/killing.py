"""Stopping a forked child at a chosen moment, counted in its changes to the names of files."""

import contextlib
import itertools
import os
import signal
import sys
import time
import traceback
from typing import NamedTuple

CHANGES = "os.rename", "os.link", "os.remove", "os.rmdir"


class Stop(NamedTuple):
    """A signal just before so many changes, or else `delay` seconds after that."""

    change: int
    how: str = "SIGKILL"
    delay: float = 0.0
    group: bool = False

    def send(self, child):
        (os.killpg if self.group else os.kill)(child, signal.Signals[self.how])


class End(NamedTuple):
    code: int
    said: str
    changes: int


def run_child(action, stop=None, counted=CHANGES):
    """Run it to its end or its stop, and wait for every process that it started."""
    (ticks, tick), (messages, message) = os.pipe(), os.pipe()
    if not (child := os.fork()):
        _be_the_child(action, stop, counted, tick, message)
    os.close(tick)
    os.close(message)
    with os.fdopen(ticks, "rb") as ticks, os.fdopen(messages) as messages:
        seen = ticks.read(stop.change) if stop and stop.delay else b""
        if seen:
            time.sleep(stop.delay)
            stop.send(child)
        said, seen = messages.read(), seen + ticks.read()  # workers share its standard error
    return End(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), said, len(seen))


def _be_the_child(action, stop, counted, tick, message):
    changes, code = itertools.count(1), 0

    def watch(event, _):
        if event in counted:
            os.write(tick, b".")
            if stop and not stop.delay and next(changes) == stop.change:
                stop.send(os.getpid())

    try:
        os.setsid()
        os.dup2(message, 2)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.alarm(120)
        sys.addaudithook(watch)
        with open(2, "w", buffering=1, closefd=False) as sys.stderr:
            try:
                action()
            except SystemExit as end:
                code = end.code or 0
            except Exception:
                code = 1
                traceback.print_exc()
    finally:
        with contextlib.suppress(KeyboardInterrupt):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        os._exit(code)
