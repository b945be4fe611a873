"""SciPy's BLAS and LAPACK, which the core calls from threads of its own."""

import threading
from functools import cache
from typing import Any

from torch_isample import _core


@cache
def _libraries() -> list[Any]:
    """The first fit pays for this import, so that other uses of the package need not."""
    from scipy.linalg import cython_blas, cython_lapack
    from threadpoolctl import ThreadpoolController

    names = ("dgemm", "ssyrk", "dsyrk", "dtrsv", "dpstrf", "dpotrs")
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    _core.use_blas({name: capsules[name] for name in names})
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread:
    """Keeps BLAS from starting threads beyond those that a fit was given.

    The setting is the whole process's, so the last fit to end restores it.
    """

    def __init__(self) -> None:
        self._lock, self._fits = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._fits == 0:
                self._before = [(each, n) for each in _libraries() if (n := each.num_threads) != 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._fits += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._fits -= 1
            for library, threads in self._before if self._fits == 0 else ():
                library.set_num_threads(threads)


one_thread = _OneThread()
