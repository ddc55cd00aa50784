"""FFCx's modules, built so that a killed job does not block the next.

FFCx claims a module by creating its C file in the cache, and all others then wait for a mark that
it is ready. Here it builds in a private folder, and the cache only ever gets finished modules.
"""

from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any

import ffcx.naming
import ufl
from ffcx.codegeneration import jit

from ebm_dolfinx._toolchain import staging


def compiled_module(
    objects: list[Any], options: dict[str, Any], settings: dict[str, Any]
) -> tuple[list[Any], Any]:
    """The compiled objects and their module, for forms or for pairs of expression and points."""
    kind = "forms" if isinstance(objects[0], ufl.Form) else "expressions"
    build = jit.compile_forms if kind == "forms" else jit.compile_expressions
    tag = jit._compute_option_signature(options) + jit._compilation_signature(
        settings["cffi_extra_compile_args"], settings["cffi_debug"]
    )
    path = settings["cache_dir"] / f"libffcx_{kind}_{ffcx.naming.compute_signature(objects, tag)}"

    def is_built() -> bool:
        marks = all(path.with_suffix(suffix).exists() for suffix in (".c", ".c.cached"))
        return marks and any(path.with_suffix(suffix).exists() for suffix in EXTENSION_SUFFIXES)

    with staging(path, settings["timeout"], is_built) as folder:
        place = {"cache_dir": folder or path.parent}
        compiled, module, _ = build(objects, options=options, **(settings | place))
        if folder is not None and not is_built():
            for suffix in (*EXTENSION_SUFFIXES, ".c", ".c.cached"):
                for file in folder.glob(module.__name__ + suffix):
                    file.replace(path.with_name(file.name))
    return compiled, module
