"""Functions with a twin in C, in an extension module that is built on first use.

The Python function says what the twin does, and serves where it cannot be built. A twin holds no
threshold, so the policy stays in one place.
"""

import functools
import importlib.machinery
import importlib.util
import logging
import re
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from ebm_dolfinx._errors import EBMError
from ebm_dolfinx._native import built

_Function = TypeVar("_Function", bound=Callable[..., Any])
_NAME = "ebm_twins"
#: For each Python function, what its callers hold.
twins: dict[Callable[..., Any], Any] = {}


def twinned(function: _Function) -> _Function:
    """Call the C function of this name instead. It takes positional arguments only."""

    def first_call(*arguments: Any) -> Any:
        use(extension())
        return twins[function](*arguments)

    twins[function] = functools.partial(first_call)
    return cast(_Function, twins[function])


def use(module: ModuleType | None) -> None:
    """Bind all callers to the module's functions, or to the Python ones."""
    for function, held in twins.items():
        target = function if module is None else getattr(module, function.__name__.lstrip("_"))
        # A partial can be given another function, and costs no frame of Python as a wrapper would.
        held.__setstate__((target, (), {}, None))


@functools.cache
def extension() -> ModuleType | None:
    folder = Path(__file__).parent
    text = "".join(path.read_text() for path in sorted(folder.glob("*.c")))
    entries = "".join(f"ENTRY({name}), " for name in re.findall(r"^TWIN\((\w+)\)", text, re.M))
    versions = f"/* {sysconfig.get_config_var('SOABI')}, NumPy {np.__version__} */\n"
    text = f"{versions}{(folder / 'calls.h').read_text()}{text}MODULE({_NAME}, {entries})\n"
    flags = [f"-I{sysconfig.get_path('include')}", f"-I{np.get_include()}"]
    # Without fused products a formula rounds as in NumPy, so a slab's end is the next one's start.
    flags += ["-ffp-contract=off"]
    flags += ["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")
    try:
        path = str(built(text, flags))
        spec = importlib.machinery.ModuleSpec(
            _NAME, importlib.machinery.ExtensionFileLoader(_NAME, path), origin=path
        )
        return importlib.util.module_from_spec(spec)
    except (OSError, ImportError, EBMError) as error:
        logging.getLogger("ebm_dolfinx").info("The compiled step was not built: %r", error)
        return None
