"""BLAS threads, which would compete with the ranks for the cores."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import threadpoolctl

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use one BLAS thread a rank, unless the environment states a count."""
    stated = any(os.environ.get(name) for name in _THREAD_VARIABLES)
    with nullcontext() if stated else _pools().limit(limits=1):
        yield


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    """Look for them once: the search visits every loaded library, and each kernel is one."""
    return threadpoolctl.ThreadpoolController()
