"""What this build of the compiled core contains."""

from typing import NamedTuple

from torch_isample import _core

VECTOR_CODES = ("portable", "avx2", "avx512")


class BuildInfo(NamedTuple):
    vector_code: str
    cuda: bool
    cuda_architectures: tuple[str, ...]

    # Not a field, since programs may unpack the three.
    @property
    def cuda_version(self) -> str | None:
        return None if _core.cuda is None else _core.cuda.version

    def __repr__(self) -> str:
        fields = self._asdict() | {"cuda_version": self.cuda_version}
        return f"BuildInfo({', '.join(f'{name}={value!r}' for name, value in fields.items())})"


def build_info() -> BuildInfo:
    """The vector code chosen for this processor, and whether the CUDA kernels were compiled, for
    which compute capabilities and with which `cuda_version`. It does not look for a GPU.

    Example:
        >>> build_info().vector_code in ("portable", "avx2", "avx512")
        True
    """
    architectures = () if _core.cuda is None else tuple(_core.cuda.architectures.split())
    return BuildInfo(VECTOR_CODES[_core.vector_level()], _core.cuda is not None, architectures)
