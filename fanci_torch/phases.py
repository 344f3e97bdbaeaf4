"""Long stretches of work that say how far they are, so that a run can show it and stop them."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# Called with a phase's name, the work done, and all the work if that is known. It may raise to end the phase.
Watcher = Callable[[str, float, float | None], None]
_WATCHERS: ContextVar[tuple[Watcher, ...]] = ContextVar("watchers", default=())


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    token = _WATCHERS.set((*_WATCHERS.get(), watcher))
    try:
        yield
    finally:
        _WATCHERS.reset(token)


@contextlib.contextmanager
def phase(name: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Gives a function to call every second or so, with the work done since the last call."""
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        for watcher in _WATCHERS.get():
            watcher(name, done, total)

    advance(0)
    yield advance
