"""What a direct call shows while its user waits. Only a terminal gets any of it."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator

# Seconds of waiting before anything appears.
QUIET_SECONDS = 2.0

# Adds a number of finished fits to a progress bar.
Advance = Callable[[int], object]

_is_wanted = contextvars.ContextVar("progress", default=True)
_has_explained = threading.Event()


@contextlib.contextmanager
def progress_bar(description: str, fits: int, is_wanted: bool) -> Iterator[Advance]:
    """A bar for this many fits. Unless it `is_wanted`, nothing at all is shown within."""
    with contextlib.ExitStack() as stack:
        stack.callback(_is_wanted.reset, _is_wanted.set(is_wanted))
        if fits == 1 or not _is_watched():
            yield lambda count: None
            return
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # or tqdm would leave a thread behind

        bar = Bar(desc=description, total=fits, unit="fit", leave=False, delay=QUIET_SECONDS)
        yield stack.enter_context(bar).update


@contextlib.contextmanager
def explaining_delay(message: str) -> Iterator[None]:
    """Show a message if the work within is slow. A process shows only the first of these."""

    def explain() -> None:
        _has_explained.set()
        print(message, file=sys.stderr, flush=True)

    with contextlib.ExitStack() as stack:
        # Python may refuse to start a thread once its main script has ended.
        if _is_watched() and not _has_explained.is_set() and threading.main_thread().is_alive():
            timer = threading.Timer(QUIET_SECONDS, explain)
            timer.start()
            stack.callback(timer.join)
            stack.callback(timer.cancel)
        yield


def _is_watched() -> bool:
    try:
        return _is_wanted.get() and sys.stderr.isatty()
    except (AttributeError, ValueError):  # it is None, as under pythonw, or closed
        return False
