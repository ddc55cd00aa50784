"""The solver's own C code, built for this processor on first use."""

import functools
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import cffi
from dolfinx import jit

#: Maxima and complex products vectorise only if NaN is ruled out, so callers pass finite matrices.
_FLAGS = ("-O3", "-ffinite-math-only", "-fno-signed-zeros", "-ffp-contract=fast", "-w")
_C_TYPES = {"i4": "int[]", "i8": "int64_t[]", "f8": "double[]"}


class Library(NamedTuple):
    ffi: Any
    lib: Any

    def pointer(self, array: Any) -> Any:
        """To a contiguous array, which it keeps alive."""
        return self.ffi.from_buffer(_C_TYPES.get(array.dtype.str[1:], "char[]"), array)

    def call(self, name: str, *arguments: Any) -> Any:
        """Calls a C function, with pointers in place of arrays."""
        passed = [self.pointer(a) if getattr(a, "ndim", 0) else a for a in arguments]
        return getattr(self.lib, name)(*passed)


@functools.cache
def library(source: Path, *defines: str) -> Library | None:
    """What `source` declares between two `/* interface */` marks; None if it cannot be built."""
    text = re.sub(
        r'#include "(.+)"', lambda name: source.with_name(name[1]).read_text(), source.read_text()
    )
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    command = [*compiler, *_FLAGS, *defines, "-shared", "-fPIC"]
    if _instructions() and not any(word.startswith("-march") for word in compiler):
        command.append("-march=native")
    key = repr((text, command, _instructions(), platform.machine(), platform.libc_ver()))
    name = f"ebm_{source.stem}_{hashlib.sha1(key.encode()).hexdigest()[:16]}.so"
    ffi = cffi.FFI()
    ffi.cdef(text.split("/* interface */")[1])
    try:
        path = Path(jit.get_options()["cache_dir"]).absolute() / name
        try:
            return Library(ffi, ffi.dlopen(_built(text, command, path)))
        except OSError:
            # The cache may be read-only. A library stays loaded once its file is gone.
            with tempfile.TemporaryDirectory() as folder:
                return Library(ffi, ffi.dlopen(_built(text, command, Path(folder, name))))
    except (OSError, subprocess.CalledProcessError):
        return None


def _built(text: str, command: list[str], path: Path) -> str:
    """Builds aside and renames, so that ranks and jobs may race."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            code, built = Path(folder, "code.c"), Path(folder, path.name)
            code.write_text(text)
            subprocess.run([*command, code, "-o", built], check=True, capture_output=True)
            built.replace(path)
    return str(path)


@functools.cache
def _instructions() -> str:
    """The instruction sets of an x86 processor, or "" if they are not known."""
    info = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not info.exists():
        return ""
    return next((line for line in info.read_text().splitlines() if line.startswith("flags")), "")
