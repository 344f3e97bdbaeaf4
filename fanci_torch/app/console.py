"""What the three commands share: how they show errors, warnings and tables."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence

from fanci_torch.errors import FanciError


def plain_warnings() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    logging.getLogger("matplotlib").setLevel(logging.WARNING)


@contextlib.contextmanager
def without_tracebacks() -> Iterator[None]:
    """Ends the process with a message for an error that is the user's to fix."""
    plain_warnings()
    try:
        yield
    except FanciError as error:
        sys.exit(f"Error: {error}")
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough.
        sys.exit(141)
    except OSError as error:
        sys.exit(f"Error: {error}\nCheck the permissions and the free space, or choose another directory.")
    except KeyboardInterrupt:
        sys.exit(130)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    cells = [["".join(letter if letter.isprintable() else " " for letter in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
