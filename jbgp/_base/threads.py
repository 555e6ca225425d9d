"""Keep the BLAS libraries' threads from competing with XLA's for the cores."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  # It loads the LAPACK that jaxlib calls, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMITS = contextlib.ExitStack()
_USERS: list[object] = []


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After a small product or solve, their threads spin for longer than an iteration takes. XLA does the large ones.

    The limit is the whole process's, so the last of several Python threads to leave lifts it. Also a decorator.
    """
    with _LOCK:
        if not _USERS:
            _LIMITS.enter_context(_libraries().limit(limits=1))
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMITS.close()
