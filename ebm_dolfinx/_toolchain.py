"""The C compiler, its flags, and builds in a cache that ranks and jobs share.

Everything is built in a folder of its own and then renamed into the cache. So a job that is
killed leaves nothing that the next would wait for or load.
"""

import atexit
import contextlib
import functools
import hashlib
import math
import os
import platform
import re
import shlex
import shutil
import stat
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import jit

from ebm_dolfinx._build_lock import turn
from ebm_dolfinx._errors import EBMError, warn
from ebm_dolfinx._parallel import anywhere

#: A failed build that the package can do without is tried again after this many seconds, a week,
#: in case the system has gained a library...
_REMEMBERED = 7 * 86400
#: ...and at once if it was for want of space or memory, or a fault of the file system.
_PASSING = re.compile(r"space left|quota|memory|killed|signal|stale|input/output|temporar", re.I)
#: Flags that choose the instruction set, such as -march=, -mavx2 and -mno-avx512f.
_TARGET = re.compile(r"-m(?!tune|64|prefer)|-x[A-Z]|--?target")
#: A library runs only with the C library that it was linked against, or a later one.
_LIBC = platform.libc_ver()
#: For each cache that has been tried, the folder that serves for it.
_caches: dict[Path, Path] = {}


def jit_settings(comm: MPI.Comm, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """DOLFINx's JIT options, with flags for this processor if the user chose none. Collective."""
    options: dict[str, Any] = jit.get_options(dict(given or {}))
    # The compiler runs in another folder, and the program may change its own.
    options["cache_dir"] = _writable(options["cache_dir"].absolute())
    # FFCx looks for a finished module once in each whole second of the timeout.
    options["timeout"] = max(math.ceil(options["timeout"]), 1)
    flags = list(options["cffi_extra_compile_args"])
    is_default = flags == jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]
    is_uniform = not anywhere(comm, _processor() != comm.bcast(_processor()))
    if is_default and is_uniform and "cffi_extra_compile_args" not in (given or {}):
        native = native_flags([])
        flags = ["-O3", "-fno-math-errno", "-g0", "-w", *native] if native else flags
    return options | {"cffi_extra_compile_args": _marked(flags)}


def _writable(cache: Path) -> Path:
    """The cache, or a temporary folder with links to what it holds."""
    if cache not in _caches:
        try:
            cache.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=cache).close()
            _caches[cache] = cache
        except OSError as error:
            _caches[cache] = folder = _temporary_cache()
            with contextlib.suppress(OSError):
                for file in cache.iterdir():
                    with contextlib.suppress(FileExistsError):
                        (folder / file.name).symlink_to(file)
            warn(
                f"The cache {cache} cannot be written ({error.strerror}), so forms are compiled "
                f"in {folder}. To keep them, set XDG_CACHE_HOME to a folder that can be written."
            )
    return _caches[cache]


def _temporary_cache() -> Path:
    """One that this user's ranks and jobs share, unless someone else could put code into it."""
    try:
        folder = Path(tempfile.gettempdir()) / f"ebm_dolfinx_{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid != os.getuid() or status.st_mode != stat.S_IFDIR | 0o700:
            folder = Path(tempfile.mkdtemp(prefix="ebm_dolfinx_"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
    except OSError as error:
        raise EBMError(
            "Forms must be compiled, but neither the cache nor a temporary folder can be written. "
            "Set XDG_CACHE_HOME to a folder that can."
        ) from error
    return folder


def native_flags(chosen: Sequence[str]) -> list[str]:
    """The flags to add for this processor's instructions; none if a target is already chosen."""
    has_target = any(_TARGET.match(flag) for flag in (*_compiler()[1:], *chosen))
    if has_target or platform.machine() != "x86_64" or not _processor():
        return []
    return ["-march=native"]


def shared_library(
    name: str,
    source: Callable[[], str],
    flags: Sequence[str],
    settings: Mapping[str, Any],
    optional: bool = False,
) -> Path:
    """The library in the cache, built if need be. `name` must change whenever the source does.

    Args:
        optional: Whether the caller can do without. A failure is then remembered in the cache, so
            that other ranks and later runs do not repeat it.
    """
    flags = _marked(flags)
    key = repr((name, flags, _compiler(), platform.machine(), _LIBC))
    path: Path = settings["cache_dir"] / f"ebm_{hashlib.sha1(key.encode()).hexdigest()}.so"
    failure = path.with_suffix(f".{_installation()}.failed")

    def is_settled() -> bool:
        with contextlib.suppress(OSError):
            return path.exists() or time.time() - failure.stat().st_mtime < _REMEMBERED
        return False

    with staging(path, settings["timeout"], is_settled) as folder:
        if folder is not None:
            code, built = folder / path.with_suffix(".c").name, folder / path.name
            code.write_text(source())
            command = [*_compiler(), "-shared", "-fPIC", str(code), "-o", str(built), *flags]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True)
            except (OSError, subprocess.CalledProcessError) as error:
                message = str(getattr(error, "stderr", error))
                if (
                    optional
                    and getattr(error, "returncode", 0) == 1
                    and not _PASSING.search(message)
                ):
                    failure.write_text(message)
                raise EBMError(
                    f"The C compiler failed: {message}. Install one, such as gcc, or name it in "
                    "the environment variable CC."
                ) from error
            if not path.exists():
                code.replace(path.with_suffix(".c"))
                built.replace(path)
        elif not path.exists():
            raise EBMError(f"This build has failed before. To try again, remove {failure}.")
    return path


def _installation() -> str:
    """A digest that changes when the compiler is replaced, or looks for files in other places."""
    program = shutil.which(_compiler()[0])
    state = [program and Path(program).stat().st_mtime, *map(os.getenv, ("CPATH", "LIBRARY_PATH"))]
    return hashlib.sha1(repr(state).encode()).hexdigest()[:8]


@contextlib.contextmanager
def staging(path: Path, timeout: float, is_built: Callable[[], bool]) -> Iterator[Path | None]:
    """An empty folder beside `path` in which to build it, or None if it is built already.

    Another process that builds the same may finish first, as `turn` allows.
    """
    if is_built():
        yield None
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with turn(path, timeout, is_built):
        if is_built():
            yield None
            return
        with tempfile.TemporaryDirectory(
            prefix="ebm_build_", dir=path.parent, ignore_cleanup_errors=True
        ) as folder:
            yield Path(folder)


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _marked(flags: Sequence[str]) -> list[str]:
    """The macro enters the cache key, so unlike nodes that share a cache never share a module."""
    if not any(flag.endswith(("=native", "-xHost")) for flag in (*_compiler(), *flags)):
        return list(flags)
    mark = f"-DEBM_CPU_{_processor() or hashlib.sha1(platform.node().encode()).hexdigest()[:12]}"
    return list(flags) if mark in flags else [*flags, mark]


@functools.cache
def _processor() -> str:
    """A fingerprint of this processor's instruction set, or "" if it is not known."""
    if not Path("/proc/cpuinfo").exists():
        return ""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha1(flags.encode()).hexdigest()[:12] if flags else ""
