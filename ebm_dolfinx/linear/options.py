"""PETSc's options database and communicators."""

import functools
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_SOLVER_OPTIONS = ("snes_", "ksp_", "pc_", "mat_", "spatial_", "start_")


@functools.cache
def read_command_line(prefix: str) -> None:
    """Put the solver's options from `sys.argv` into the database: DOLFINx does not."""
    database, words = PETSc.Options(), sys.argv[1:]
    wanted = (*(f"-{prefix}{start}" for start in _SOLVER_OPTIONS), "-log_view")
    for word, following in zip(words, [*words[1:], "-end"]):
        if word.startswith(wanted) and not database.hasName(word):
            is_option = following.startswith("-") and following.lstrip("-")[:1].isalpha()
            database[word] = None if is_option else following
            if word == "-log_view":
                PETSc.Log.begin()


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


def is_set(prefix: str, *names: str) -> bool:
    database = PETSc.Options(prefix or None)
    return any(database.hasName(name) for name in names)
