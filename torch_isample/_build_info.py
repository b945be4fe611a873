"""What this build of the compiled core contains."""

from typing import NamedTuple

from torch_isample import _core

VECTOR_CODES = ("portable", "avx2", "avx512")


class BuildInfo(NamedTuple):
    vector_code: str
    cuda: bool
    cuda_architectures: tuple[str, ...]


def build_info() -> BuildInfo:
    """The vector code chosen for this processor, and whether the CUDA kernels were compiled, and
    for which compute capabilities. It does not look for a GPU.

    Example:
        >>> build_info().vector_code in ("portable", "avx2", "avx512")
        True
    """
    architectures = () if _core.cuda is None else tuple(_core.cuda.architectures.split())
    return BuildInfo(VECTOR_CODES[_core.vector_level()], _core.cuda is not None, architectures)
