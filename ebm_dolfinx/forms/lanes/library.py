"""Builds and loads the vector loops of a form. Each rank does so alone, when it needs them."""

import functools
import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ffcx.naming
import ufl

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._toolchain import native_flags, shared_library
from ebm_dolfinx.forms.kernel_loop import INTERFACE, loaded
from ebm_dolfinx.forms.lanes.source import Shapes, loop_source

#: These follow the user's flags: Kahan's sum and the tests for NaN need IEEE arithmetic.
_ARITHMETIC = ["-fno-fast-math", "-ffp-contract=off", "-fno-math-errno"]
#: A library linked with one of these would make the whole process flush tiny numbers to zero.
_LINKED_AS = {"-Ofast": "-O3", "-funsafe-math-optimizations": "-fno-unsafe-math-optimizations"}
#: Ways to link, best first. Only glibc has libmvec.
_LIBRARIES = (["-DWITH_MVEC", "-Wl,-z,defs", "-lmvec", "-lm"], ["-lm"])
#: A library of nothing shows whether a way links at all, before a whole form is compiled for it.
_NOTHING = "int nothing;"


def vector_loops(
    form: ufl.Form, options: dict[str, Any], settings: Mapping[str, Any], shapes: Shapes
) -> Any | None:
    """The library, or None if the kernel or the compiler does not allow it.

    Args:
        options, settings: FFCx's options and the JIT options.
    """
    chosen = [_LINKED_AS.get(flag, flag) for flag in settings["cffi_extra_compile_args"]]
    # The loops are vectors already, and unrolled where that pays.
    flags = ["-O2", *chosen, *native_flags(chosen), *_ARITHMETIC, "-fno-tree-vectorize"]
    tag = repr((sorted(options.items()), list(shapes), _generator()))
    name = ffcx.naming.compute_signature([form], tag)
    source = functools.cache(lambda: loop_source(form, options, shapes))
    for libraries in _LIBRARIES:
        try:
            shared_library(_NOTHING, lambda: _NOTHING, libraries, settings, optional=True)
            path = shared_library(name, source, [*flags, *libraries], settings, optional=True)
            return loaded(path).lib
        except Exception as error:
            # The scalar loop gives the same result, and other ranks could not be told anyway.
            logging.getLogger("ebm_dolfinx").info("A vector loop was not built: %r", error)
            if not isinstance(error, EBMError | OSError):
                break
    return None


@functools.cache
def _generator() -> str:
    """A digest of all that writes the source, so that a new release builds afresh."""
    files = sorted(f for f in Path(__file__).parent.iterdir() if f.suffix in (".py", ".h"))
    return hashlib.sha1(b"".join([INTERFACE.encode(), *map(Path.read_bytes, files)])).hexdigest()
