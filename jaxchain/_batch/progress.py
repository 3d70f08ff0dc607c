"""A progress display on standard error, which appears only once a job has run for a while."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """A bar in a terminal; a line now and then in a log or notebook."""

    def __init__(self, title: str, total: int, enabled: bool = True) -> None:
        self._title, self._total, self._enabled = title, total, enabled
        self._began = time.monotonic()
        self._next_line = _QUIET_SECONDS
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, done: int) -> None:
        elapsed = time.monotonic() - self._began
        if not done and elapsed < 5 * _QUIET_SECONDS:  # it may only be compiling
            return
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)
        elif self._enabled and elapsed >= self._next_line and done < self._total:
            self._next_line = elapsed + _SECONDS_BETWEEN_LINES
            if sys.stderr.isatty():
                self._start_bar(done)
            else:
                left = f", about {elapsed * (self._total - done) / done:.0f} s left" if done else ""
                print(f"{self._title}: {done:,} of {self._total:,} rows{left}", file=sys.stderr, flush=True)

    def _start_bar(self, done: int) -> None:
        from rich import console, progress

        columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
        self._bar = progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, auto_refresh=False
        )
        self._bar.add_task(self._title, total=self._total, completed=done)
        self._bar.start()
