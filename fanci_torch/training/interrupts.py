"""Lets Ctrl-C and SIGTERM end a run between two steps, where its whole state can be saved."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn


@contextlib.contextmanager
def deferred_signals(enabled: bool) -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether a signal came. It takes effect when the block ends, or at a second one."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        received.append(number)
        if len(received) > 1:
            _exit(number)
        with contextlib.suppress(OSError, RuntimeError):
            print("\nSaving after this step; once more stops at once.", file=sys.stderr, flush=True)

    is_allowed = enabled and threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM) if is_allowed}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if received:
        _exit(received[0])


def _exit(number: int) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
