"""Run compiled programs from the host, on every core."""

import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np

from jaxslra.backend.devices import committed_device

Task = TypeVar("Task")
Output = TypeVar("Output")

# The threads share Python's lock while they prepare a task, so more than this gain little.
MAX_THREADS = 8

# Older releases of JAX keep this context elsewhere.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def in_threads(
    function: Callable[[Task], Output], tasks: Sequence[Task]
) -> Iterator[tuple[Task, Output]]:
    """Each task with its finished result, in any order. `function` calls a compiled program.

    XLA cannot be interrupted. After Ctrl-C the tasks under way finish in the background, and the
    rest are dropped.
    """
    device, context = getattr(jax.config, "jax_default_device", None), contextvars.copy_context()

    def run(task: Task) -> tuple[Task, Output]:
        # JAX's settings belong to a thread.
        with _enable_x64(True), jax.default_device(device):
            return task, jax.block_until_ready(context.copy().run(function, task))

    if len(tasks) == 1:
        yield run(tasks[0])
        return
    pool = ThreadPoolExecutor(min(_cores(), MAX_THREADS))
    try:
        try:
            futures = as_completed([pool.submit(run, task) for task in tasks])
        except RuntimeError:  # a pool takes no work once the main script has ended
            yield from map(run, tasks)
        else:
            yield from (future.result() for future in futures)
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def host_scan(
    step: Callable[[Task, Any], tuple[Task, Any]], state: Task, items: np.ndarray
) -> tuple[Task, Any]:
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
    leaves, structure = jax.tree.flatten(tree)
    kinds = np.ndarray, np.generic
    on_host = [leaf for leaf in leaves if isinstance(leaf, kinds)]
    # One call for all arrays takes half the time of one for each.
    moved = iter(jax.device_put(on_host, committed_device(beside)))
    return jax.tree.unflatten(
        structure, [next(moved) if isinstance(v, kinds) else v for v in leaves]
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
