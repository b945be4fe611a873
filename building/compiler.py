"""The C++ compiler and its flags, on each platform. The core needs GCC or Clang."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nanobind

NANOBIND = Path(nanobind.source_dir()).parent
STRICT = os.environ.get("ISAMPLE_WERROR") == "1"
WARNINGS = ["-Wall", "-Wextra"] + ["-Werror"] * STRICT
# nanobind needs aligned `new`, which older releases lack.
OLDEST_MACOS = (10, 14)

COMMON = ["-std=c++17", "-g0", "-Icsrc", "-isystem", nanobind.include_dir()]
COMMON += ["-isystem", str(NANOBIND / "ext/robin_map/include")]
# These let loops vectorise. -fopenmp-simd reads `omp simd` pragmas and links no OpenMP runtime.
COMMON += [
    "-fno-wrapv",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    "-fopenmp-simd",
]
POSIX = ["-fvisibility=hidden", "-pthread"]
WINDOWS = ["-DNOMINMAX", "-D_USE_MATH_DEFINES"]
# A kernel's template also has copies that cannot be vectorised, and `&` spares a loop a branch.
CLANG = ["-Wno-pass-failed", "-Wno-bitwise-instead-of-logical"]
# See csrc/runtime/isa.h.
CLANG_KERNELS = ["-mllvm", "-inline-threshold=20000"]


def find_compiler(of_setuptools) -> list[str]:
    """The command for all sources, without our own flags."""
    optimise = [] if "CXXFLAGS" in os.environ else ["-O3"]
    if of_setuptools.compiler_type != "msvc":
        return [*of_setuptools.compiler_so_cxx, *optimise]
    clang = shutil.which(os.environ.get("CXX", "clang++"))
    if not clang:
        sys.exit(
            "torch_isample needs Clang beside Visual Studio's build tools. Run "
            "`winget install LLVM.LLVM`, and put clang++ on PATH or name it in CXX"
        )
    given = shlex.split(os.environ.get("CXXFLAGS", ""))
    return [clang, "-DNDEBUG", "-fms-runtime-lib=dll", *optimise, *given]


def is_clang(compiler: list[str]) -> bool:
    macros = subprocess.run(
        [*compiler, "-dM", "-E", "-xc++", "-"], input="", capture_output=True, text=True
    )
    return "__clang__" in macros.stdout


def flags_for(source: Path, *, clang: bool, platform: str = sys.platform) -> list[str]:
    flags = [*COMMON, *(WINDOWS if platform == "win32" else POSIX)]
    if source.is_relative_to(NANOBIND):
        return [*flags, "-fno-strict-aliasing"]
    has_kernels = "bindings" not in source.parts or source.stem == "vectors"
    return [*flags, *WARNINGS, *CLANG * clang, *CLANG_KERNELS * (clang and has_kernels)]


def link_flags() -> list[str]:
    return [] if sys.platform == "win32" else ["-pthread"]


def set_deployment_target() -> None:
    """On macOS, raises the release that Python was built for to one that will do."""
    name = "MACOSX_DEPLOYMENT_TARGET"
    given = os.environ.get(name) or sysconfig.get_config_var(name) or "10"
    if sys.platform == "darwin" and tuple(map(int, str(given).split("."))) < OLDEST_MACOS:
        os.environ[name] = ".".join(map(str, OLDEST_MACOS))
