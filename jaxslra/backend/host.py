"""Run compiled programs from the host: on every core, with a progress bar, and open to Ctrl-C."""

import atexit
import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np

from jaxslra.backend.settings import default_settings

Task = TypeVar("Task")
Output = TypeVar("Output")

# Seconds of work, not counting compilation, before a bar appears.
QUIET_SECONDS = 2.0
# The waiting thread wakes this often, to draw the bar and to notice Ctrl-C on Windows.
POLL_SECONDS = 0.2
# The threads share Python's lock while they prepare a task, so more than this gain little.
MAX_THREADS = 8

# At exit, a task that is running gets this long to finish. One that is compiling gets all it needs.
EXIT_SECONDS = 5.0

# The threads at work, each with the event that says that its program is compiled.
_workers: dict[threading.Thread, threading.Event] = {}

# Older releases of JAX keep this context elsewhere.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


class ProgressBar(contextlib.AbstractContextManager):
    """Counts finished fits, and shows them once the work has taken `QUIET_SECONDS`."""

    def __init__(self, description: str, total: int, enabled: bool) -> None:
        self._description, self._total, self._enabled = description, total, enabled
        self._done, self._worked = 0, 0.0
        self._bar: Any = None

    def advance(self, fits: int = 0, seconds: float = 0.0) -> None:
        self._done += fits
        self._worked += seconds
        if self._bar is not None:
            self._bar.update(fits)
        elif self._enabled and self._worked >= QUIET_SECONDS:
            from tqdm import tqdm

            settings: dict[str, Any] = {"unit": "fit", "leave": False, "miniters": 0}
            self._bar = tqdm(
                desc=self._description, total=self._total, initial=self._done, **settings
            )

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def in_threads(
    function: Callable[[Task], Output], tasks: Sequence[Task], bar: ProgressBar
) -> Iterator[tuple[Task, Output]]:
    """Each task with its finished result, in any order. `function` calls a compiled program.

    XLA cannot be interrupted. So the caller only waits here, and after Ctrl-C the tasks under way
    finish in the background while the rest are dropped.
    """
    results: queue.SimpleQueue = queue.SimpleQueue()
    remaining = iter(tasks)
    compiled, abandoned = threading.Event(), threading.Event()
    device = getattr(jax.config, "jax_default_device", None)

    @default_settings
    def work() -> None:
        # JAX's settings belong to a thread.
        with _enable_x64(True), jax.default_device(device):
            while not abandoned.is_set() and (task := next(remaining, None)) is not None:
                try:
                    result = function(task)
                    compiled.set()
                    results.put((task, jax.block_until_ready(result)))
                except BaseException as error:  # or the caller would wait for ever
                    results.put(error)
        del _workers[threading.current_thread()]

    try:
        for _ in range(min(len(tasks), _cores(), MAX_THREADS)):
            worker = threading.Thread(target=work, daemon=True)
            _workers[worker] = compiled
            worker.start()
        for _ in tasks:
            yield _next_result(results, compiled, bar)
    finally:
        abandoned.set()


@atexit.register
def _wait_for_workers() -> None:
    """Python would end a thread that is inside XLA's compiler by aborting the process."""
    for worker, compiled in _workers.copy().items():
        while worker.is_alive() and not compiled.is_set():
            worker.join(POLL_SECONDS)
    deadline = time.monotonic() + EXIT_SECONDS
    for worker in filter(threading.Thread.is_alive, _workers.copy()):
        worker.join(max(deadline - time.monotonic(), 0))


def host_scan(
    step: Callable[[Task, Any], tuple[Task, Any]], state: Task, items: np.ndarray
) -> tuple[Task, np.ndarray]:
    """`jax.lax.scan` as a Python loop, for a step that runs on the host."""
    outputs = []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def to_host(tree: Output) -> Output:
    """The tree with NumPy arrays as its leaves."""
    if all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(np.asarray, tree)


def to_device(tree: Output, beside: Sequence[object] = ()) -> Output:
    """The tree with JAX arrays for its NumPy ones, which nothing else may hold.

    They go to the one device that the arrays `beside` are committed to, if there is one.
    """
    committed = (array for array in beside if isinstance(array, jax.Array) and array.committed)
    devices = {device for array in committed for device in array.devices()}
    leaves, structure = jax.tree.flatten(tree)
    kinds = np.ndarray, np.generic
    on_host = [leaf for leaf in leaves if isinstance(leaf, kinds)]
    # One call for all arrays takes half the time of one for each.
    moved = iter(jax.device_put(on_host, devices.pop() if len(devices) == 1 else None))
    return jax.tree.unflatten(
        structure, [next(moved) if isinstance(v, kinds) else v for v in leaves]
    )


def _next_result(results: queue.SimpleQueue, compiled: threading.Event, bar: ProgressBar) -> Any:
    result = None
    while result is None:
        counts, started = compiled.is_set(), time.monotonic()
        with contextlib.suppress(queue.Empty):
            result = results.get(timeout=POLL_SECONDS)
        bar.advance(seconds=(time.monotonic() - started) * counts)
    if isinstance(result, BaseException):
        raise result
    return result


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
