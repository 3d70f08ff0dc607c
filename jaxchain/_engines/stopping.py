"""How the batch runner tells an engine in another thread to give up its chunk."""

import contextvars
import threading

STOP: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)


class Stopped(BaseException):
    """The work was called off. Like KeyboardInterrupt, it passes `except Exception`."""


def check_stop() -> None:
    event = STOP.get()
    if event is not None and event.is_set():
        raise Stopped
