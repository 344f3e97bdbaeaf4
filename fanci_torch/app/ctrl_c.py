"""Lets Ctrl-C end a command that is deep in a library's long call, where Python would not see it."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

_GRACE_SECONDS = 2.0


@contextlib.contextmanager
def prompt_ctrl_c() -> Iterator[None]:
    """It does nothing while a run that has something to save handles the signal itself."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (reader, writer), is_over = socket.socketpair(), threading.Event()

    def watch() -> None:
        while number := reader.recv(1):
            is_ours = number[0] == signal.SIGINT and signal.getsignal(signal.SIGINT) is signal.default_int_handler
            if is_ours and not is_over.wait(_GRACE_SECONDS):
                os._exit(128 + signal.SIGINT)

    writer.setblocking(False)
    # Python writes a signal's number there as it arrives, and calls its handler only between two instructions.
    before = signal.set_wakeup_fd(writer.fileno())
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    with reader, writer:
        try:
            yield
        finally:
            is_over.set()
            signal.set_wakeup_fd(before)
            writer.shutdown(socket.SHUT_WR)
            watcher.join()
