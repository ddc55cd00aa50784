"""The solver's own C code, built for this processor on first use."""

import functools
import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import cffi
import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._toolchain import jit_settings, native_flags, shared_library

_FLAGS = ("-O3", "-ffp-contract=fast", "-w")
#: Maxima and complex products vectorise only if NaN is ruled out, so callers pass finite matrices.
_FINITE = ("-ffinite-math-only", "-fno-signed-zeros")
_C_TYPES = {np.dtype("i4"): "int[]", np.dtype("i8"): "int64_t[]", np.dtype("f8"): "double[]"}


class Library(NamedTuple):
    ffi: Any
    lib: Any

    def pointer(self, array: Any) -> Any:
        """To a contiguous array, which it keeps alive."""
        return self.ffi.from_buffer(_C_TYPES.get(array.dtype, "char[]"), array)

    def call(self, name: str, *arguments: Any) -> Any:
        """Calls a C function, with pointers in place of arrays."""
        passed = [self.pointer(a) if getattr(a, "ndim", 0) else a for a in arguments]
        return getattr(self.lib, name)(*passed)


def built(text: str, flags: list[str]) -> Path:
    """A library that the caller can do without, with these flags besides the usual ones."""
    settings = jit_settings(MPI.COMM_SELF, None)
    chosen = [flag for flag in settings["cffi_extra_compile_args"] if flag.startswith("-m")]
    flags = [*_FLAGS, *flags, *chosen, *native_flags(chosen)]
    return shared_library(text, lambda: text, flags, settings, optional=True)


@functools.cache
def library(source: Path, *defines: str) -> Library | None:
    """What `source` declares between two `/* interface */` marks; None if it cannot be built."""
    text = re.sub(
        r'#include "(.+)"', lambda name: source.with_name(name[1]).read_text(), source.read_text()
    )
    ffi = cffi.FFI()
    ffi.cdef(text.split("/* interface */")[1])
    try:
        return Library(ffi, ffi.dlopen(str(built(text, [*_FINITE, *defines]))))
    except (OSError, EBMError) as error:
        logging.getLogger("ebm_dolfinx").info("%s was not built: %r", source.name, error)
        return None
