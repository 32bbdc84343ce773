"""Keep LAPACK on the calling thread while a direct call runs.

OpenBLAS shares even a small factorisation between threads, which then spin. On a busy machine that
made a fit twenty times slower. The limit holds for the whole process, so it is lifted again as soon
as no call needs it.
"""

import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import threadpoolctl

_lock = threading.Lock()
_users: list[contextlib.ExitStack] = []


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. Calls from several threads share one limit."""
    with _lock:
        stack = _users[0] if _users else _limit()
        _users.append(stack)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                stack.close()


def _limit() -> contextlib.ExitStack:
    """Only the thread that set the limit can lift it, so one thread of its own does both."""
    with contextlib.ExitStack() as stack:
        owner = stack.enter_context(concurrent.futures.ThreadPoolExecutor(max_workers=1))
        own = contextlib.ExitStack()
        stack.callback(lambda: owner.submit(own.close).result())
        owner.submit(lambda: own.enter_context(_libraries().limit(limits=1))).result()
        return stack.pop_all()


@functools.cache
def _libraries() -> Any:
    # Lowering a call to LAPACK makes JAX load it, wherever this release takes it from.
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
