"""Builds and loads kernel_loop.c, whose loops take all points in time through a kernel at once."""

import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import cffi

from ebm_dolfinx._errors import EBMError

_SOURCE = Path(__file__).with_suffix(".c")


class Loops(NamedTuple):
    ffi: Any
    lib: Any


@functools.cache
def kernel_loops(cache: Path) -> Loops:
    """The library is built aside and renamed, so ranks and jobs may race for it."""
    text = _SOURCE.read_text()
    digest = hashlib.sha1((text + platform.platform()).encode()).hexdigest()[:12]
    path = cache / f"ebm_loops_{digest}.so"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            built = Path(folder, path.name)
            command = [*compiler, "-O2", "-shared", "-fPIC", str(_SOURCE), "-o", str(built)]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise EBMError(
                    f"The C compiler failed: {getattr(error, 'stderr', error)}. Install one, such "
                    "as gcc, or name it in the environment variable CC."
                ) from error
            built.replace(path)
    ffi = cffi.FFI()
    ffi.cdef(text.split("/* interface */")[1])
    return Loops(ffi, ffi.dlopen(str(path)))
