"""Keep the BLAS libraries' threads from competing with XLA's for the cores."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  # It loads the LAPACK that jaxlib calls, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_HOLDING_LIMIT = threading.Lock()


@functools.cache
def _libraries() -> ThreadpoolController:
    """Find the BLAS libraries that are loaded. That is slow, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, in a `with` block or as a decorator.

    After a small product or solve, BLAS's threads spin for longer than an iteration takes, and XLA does the large ones.

    The limit is the whole process's, and threadpoolctl lets only the Python thread that set it lift it. So the first
    call to enter sets the limit and lifts it as it leaves. Calls that overlap with it change nothing.
    """
    if not _HOLDING_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _HOLDING_LIMIT.release()
