"""SymPy in a process of its own: only that can be stopped at any moment, from any thread, on any system.

It is started once, without JAX, and serves later calls too. It ends when its input does, so never outlives
us.
"""

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import sympy

# The package's own __init__ would import JAX, so an empty one stands in for it.
_START = """
import sys
package = sys.modules["jaxchain"] = type(sys)("jaxchain")
package.__path__, sys.path = sys.argv[1:2], sys.argv[2:]
from jaxchain._symbolic.worker import serve
serve()
"""
_LONGEST_START = 120.0  # seconds, which a cold network disk may need
_POLL = 0.1  # on Windows, Ctrl-C does not end a wait


class Unfinished(Exception):
    """A job stopped short. The message completes "The algebra ...", and `latest` is what it had by then."""

    def __init__(self, message: str, latest: Any = None) -> None:
        super().__init__(message)
        self.latest = latest


def _pump(stream: IO[bytes], messages: "queue.Queue[Any]", at_end: Callable[[], Any]) -> None:
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError), stream:
        while True:
            messages.put(pickle.load(stream))
    at_end()


def _send(stream: IO[bytes], kind: str, content: Any = None) -> None:
    stream.write(pickle.dumps((kind, pickle.dumps(content))))
    stream.flush()


def _unpacked(content: bytes) -> Any:
    with sympy.evaluate(False):  # or the formulas would be simplified anew, with no limit on the time
        return pickle.loads(content)


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jobs: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_pump, args=(sys.stdin.buffer, jobs, lambda: os._exit(0)), daemon=True).start()
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    _send(answers, "done")
    while True:
        try:
            job, arguments = _unpacked(jobs.get()[1])
            for answer in job(*arguments):
                _send(answers, "answer", answer)
            _send(answers, "done")
        except Exception as error:
            _send(answers, "failed", f"{type(error).__name__}: {error}".partition("\n")[0][:200])


class _Worker:
    def __init__(self) -> None:
        self.owner, self.lock = os.getpid(), threading.Lock()
        self.process: Any = None

    def start(self) -> None:
        self.answers: queue.Queue[Any] = queue.Queue()
        command = [sys.executable, "-c", _START, str(Path(__file__).parents[1]), *map(str, sys.path)]
        # The order of SymPy's sets, and so the form of a formula, must not change from run to run.
        environment, pipe = {**os.environ, "PYTHONHASHSEED": "0"}, subprocess.PIPE
        self.process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
        )
        put = self.answers.put
        arguments = (self.process.stdout, self.answers, lambda: put(("ended", None)))
        threading.Thread(target=_pump, args=arguments, daemon=True).start()
        self.collect(_LONGEST_START)

    def stop(self) -> None:
        if self.process is not None and self.owner == os.getpid():
            self.process.kill()
            self.process.wait()
            with contextlib.suppress(OSError):
                self.process.stdin.close()
        self.process = None

    def collect(self, seconds: float) -> Any:
        deadline, latest = time.monotonic() + seconds, None
        while True:
            try:
                kind, content = self.answers.get(timeout=min(_POLL, max(deadline - time.monotonic(), 0)))
            except queue.Empty:
                if time.monotonic() < deadline:
                    continue
                problem = f"passed its time limit of {seconds:.3g} s"
            else:
                if kind == "answer":
                    latest = content
                    continue
                if kind == "done":
                    return latest and _unpacked(latest)
                problem = (
                    f"failed ({_unpacked(content)})" if content else "stopped, because its process ended"
                )
            raise Unfinished(problem, latest and _unpacked(latest))


_WORKER = _Worker()
atexit.register(lambda: _WORKER.stop())


def within(seconds: float, job: Callable[..., Iterator[Any]], *arguments: Any) -> Any:
    """The last value that `job(*arguments)` yields. If that takes longer, the job is killed: `Unfinished`."""
    global _WORKER
    if _WORKER.owner != os.getpid():  # a forked child must not talk to its parent's
        _WORKER = _Worker()
    with _WORKER.lock:
        try:
            if _WORKER.process is None or _WORKER.process.poll() is not None:
                _WORKER.stop()
                _WORKER.start()
            _send(_WORKER.process.stdin, "job", (job, arguments))
            return _WORKER.collect(seconds)
        except BaseException as error:
            _WORKER.stop()
            if isinstance(error, OSError):
                raise Unfinished(f"needs a second Python process, which failed ({error})") from error
            raise
