"""Builds the compiled core. Torch is not needed: arrays cross the boundary through DLPack."""

import os
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nanobind
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NANOBIND = Path(nanobind.source_dir()).parent
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-fno-math-errno", "-pthread"]
FLAGS += ["-isystem", nanobind.include_dir(), "-isystem", str(NANOBIND / "ext/robin_map/include")]
WARNINGS = ["-Wall", "-Wextra"] + (["-Werror"] if os.environ.get("ISAMPLE_WERROR") == "1" else [])


def is_current(target: Path, command: str) -> bool:
    """Whether the same command built `target`, after the last change to any of its inputs."""
    stamp, listing = target.with_suffix(".cmd"), target.with_suffix(".d")
    if not (target.exists() and listing.exists() and stamp.exists()):
        return False
    inputs = map(Path, shlex.split(listing.read_text().replace("\\\n", " ").partition(":")[2]))
    built = target.stat().st_mtime
    return stamp.read_text() == command and all(
        path.exists() and path.stat().st_mtime < built for path in inputs
    )


class BuildCore(build_ext):
    """Compiles in parallel, and only what changed."""

    def compile_source(self, source: str) -> str:
        target = Path(self.build_temp, "_".join(Path(source).parts[-2:])).with_suffix(".o")
        ours = source.startswith("csrc")
        command = [*self.compiler.compiler_so_cxx, *FLAGS, "-Icsrc"]
        command += WARNINGS if ours else ["-fno-strict-aliasing"]
        command += [f"-I{folder}" for folder in self.include_dirs]
        command += ["-MMD", "-MF", str(target.with_suffix(".d")), "-c", source, "-o", str(target)]
        if self.force or not is_current(target, shlex.join(command)):
            self.spawn(command)
            target.with_suffix(".cmd").write_text(shlex.join(command))
        return str(target)

    def build_extension(self, ext: Extension) -> None:
        Path(self.build_temp).mkdir(parents=True, exist_ok=True)
        sources = [*ext.sources, str(NANOBIND / "src/nb_combined.cpp")]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(self.compile_source, sources))
        self.compiler.link_shared_object(
            objects,
            self.get_ext_fullpath(ext.name),
            extra_postargs=["-pthread"],
            target_lang="c++",
        )


sources = sorted(str(path) for path in Path("csrc").rglob("*.cpp"))
setup(ext_modules=[Extension("torch_isample._core", sources)], cmdclass={"build_ext": BuildCore})
