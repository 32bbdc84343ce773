"""Keep LAPACK from starting threads of its own while a direct call runs.

Up to jaxlib 0.10, LAPACK comes from SciPy's OpenBLAS. Its threads spin while they wait, which makes
a batch at rank 24 three times slower. The limit does not reach a BLAS that is built on OpenMP:
there it holds for one thread, and XLA runs on its own.
"""

import contextlib
import functools
import threading

import threadpoolctl

from jaxslra.backend.compilation import load_lapack


def single_threaded_blas() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS to one thread, unless the process has other Python threads.

    The limit holds for the whole process. Another thread that set a limit of its own meanwhile
    would take ours for the usual one, and restore it for good.
    """
    if threading.active_count() > 1:
        return contextlib.nullcontext()
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    load_lapack()
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
