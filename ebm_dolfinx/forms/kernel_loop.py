"""Builds and loads kernel_loop.c, whose loops take all points in time through a kernel at once."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cffi

from ebm_dolfinx._toolchain import shared_library

_SOURCE = Path(__file__).with_suffix(".c").read_text()
#: The C declarations of the loops and of their arguments.
INTERFACE = _SOURCE.split("/* interface */")[1]


class Loops(NamedTuple):
    ffi: Any
    lib: Any


def kernel_loops(settings: Mapping[str, Any]) -> Loops:
    """Ranks and jobs may race for the library."""
    return loaded(shared_library(_SOURCE, lambda: _SOURCE, ["-O2"], settings))


@functools.cache
def _declarations() -> Any:
    """One FFI for all libraries, so that they take the same structures."""
    ffi = cffi.FFI()
    ffi.cdef(INTERFACE)
    return ffi


@functools.cache
def loaded(path: Path) -> Loops:
    """A library that defines a part of the interface."""
    return Loops(_declarations(), _declarations().dlopen(str(path)))
