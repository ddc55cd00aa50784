"""A loop in C over FFCx's kernels, for entities whose data is already packed."""

import contextlib
import functools
import hashlib
import importlib.util
import io
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

import cffi

_DECLARATION = """
void tabulate(uintptr_t kernel, int points, int entities, double *tensors, int tensor_size,
              const double *coefficients, int coefficient_size, const double *constants,
              int constant_size, const double *coordinates, int coordinate_size,
              const int *facets, const uint8_t *permutations)
"""
_SOURCE = f"""
#include <stdint.h>
#include <string.h>
typedef void (*kernel_t)(double *, const double *, const double *, const double *, const int *,
                         const uint8_t *, void *);
{_DECLARATION}
{{
  memset(tensors, 0, sizeof(double) * points * entities * tensor_size);
  for (long q = 0; q < points; ++q)
    for (long e = 0, n = q * entities; e < entities; ++e, ++n)
      ((kernel_t)kernel)(tensors + n * tensor_size, coefficients + n * coefficient_size,
                         constants + q * constant_size, coordinates + e * coordinate_size,
                         facets + 2 * e, permutations + 2 * e, 0);
}}
"""


@functools.cache
def kernel_loop(cache: Path) -> Any:
    """The compiled module. It is built aside and renamed, so ranks and jobs may race for it."""
    name = "ebm_loop_" + hashlib.sha1(_SOURCE.encode()).hexdigest()[:12]
    path = cache / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        builder = cffi.FFI()
        builder.cdef(_DECLARATION + ";")
        builder.set_source(name, _SOURCE, extra_compile_args=["-O1", "-g0"])
        cache.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(dir=cache) as folder,
            contextlib.redirect_stdout(io.StringIO()),
        ):
            Path(builder.compile(tmpdir=folder)).replace(path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
