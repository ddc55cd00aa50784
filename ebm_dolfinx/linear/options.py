"""PETSc's options database."""

import functools
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ebm_dolfinx._errors import EBMError, warn

#: Stands in for an argument of the script's own, so that no option takes it for its value.
_PLACEHOLDER = "-script"


def read_command_line() -> None:
    """Put PETSc's options from `sys.argv`, under any prefix, into the database: DOLFINx does not.

    As in PETSc, they override PETSC_OPTIONS but not what the script has set itself.
    """
    _insert(tuple(sys.argv[1:]))


@functools.cache
def _insert(words: tuple[str, ...]) -> None:
    database = PETSc.Options()
    given = _parsed(" ".join(map(_quoted, words)))
    inherited = _parsed(os.environ.get("PETSC_OPTIONS", "")) if given else {}
    is_nested = given.get("log_view", "").endswith(("ascii_xml", "ascii_flamegraph"))
    if is_nested and not database.hasName("log_view"):
        del given["log_view"]
        warn("That format of -log_view must be known as PETSc starts. Give it in PETSC_OPTIONS.")
    for name, value in given.items():
        if not database.hasName(name) or database.getString(name, "") == inherited.get(name):
            database[name] = value or None
    if "log_view" in given:
        PETSc.Log.begin()


def _quoted(word: str) -> str:
    if word.startswith("--") or '"' in word or not word.isprintable() or not word.strip():
        return _PLACEHOLDER
    return f'"{word}"' if " " in word or "'" in word else word


def _parsed(text: str) -> dict[str, str]:
    """The options that PETSc finds. Names without an underscore, as in -h, are the script's."""
    found = PETSc.Options().create()
    try:
        found.insertString(text)
        names = [name for name in found.getAll() if "_" in name and found.hasName(name)]
        return {name: found.getString(name, "") for name in names}
    except PETSc.Error as error:
        raise EBMError(
            f"PETSc cannot read the options `{text}`. Correct them, and check that any "
            f"-options_file exists.\n{error}"
        ) from error
    finally:
        found.destroy()


@contextmanager
def defaults(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Hold these options in the database for a while, unless it has them already."""
    database = PETSc.Options(prefix or None)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


@contextmanager
def overriding(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Hold these options in the database for a while, in place of any that it has."""
    database = PETSc.Options(prefix or None)
    given = {name: database.getString(name, "") for name in options if database.hasName(name)}
    for name in given:
        del database[name]
    try:
        with defaults(prefix, options):
            yield
    finally:
        for name, value in given.items():
            database[name] = value or None
            # PETSc would report it as unused.
            database.hasName(name)


def is_set(prefix: str, *names: str) -> bool:
    database = PETSc.Options(prefix or None)
    return any(database.hasName(name) for name in names)


def any_set(prefix: str, *beginnings: str) -> bool:
    """Whether the database has an option that begins so."""
    return any(name.startswith(beginnings) for name in PETSc.Options(prefix or None).getAll())


def concern_solves(prefix: str, given: Mapping[str, Any]) -> bool:
    """Whether these options, or PETSc's, choose or tune a solver that factors would serve."""
    read_command_line()
    names = "pc_type", "spatial_pc_type", "spatial_ksp_type", "spatial_pc_factor_", "spatial_mat_"
    with defaults(prefix, given):
        return any_set(prefix, *names)
