"""What earlier runs left on a path: kept in case `resume=True` was forgotten, but not for ever."""

import itertools
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path

#: So many of the latest runs are kept whatever their length: one may forget twice.
_LATEST = 2
#: And so many older ones, if each is longer than every run after it.
_LONGEST = 2


def make_room(path: Path, length: int, length_of: Callable[[Path], int | None]) -> Path:
    """A free name, as a rule `<path>.previous`, for a run of this length. Not collective.

    Args:
        length_of: Measures a backup. Where it gives None, the package did not write all of it,
            and it is neither moved nor removed.
    """

    def name(number: int) -> Path:
        return path.with_name(f"{path.name}.previous{number if number > 1 else ''}")

    pattern = re.compile(re.escape(path.name) + r"\.previous([1-9]\d*)?")
    matches = filter(None, map(pattern.fullmatch, os.listdir(path.parent)))
    backups = [name(number) for number in sorted({int(match[1] or 1) for match in matches})]
    ours = {
        backup: size
        for backup in backups
        if backup.exists() and not backup.is_symlink() and (size := length_of(backup)) is not None
    }
    lengths = [length, *ours.values()]
    older = list(enumerate(ours, 1))[_LATEST - 1 :]
    unmatched = [backup for i, backup in older if lengths[i] > max(lengths[:i])]
    for _, backup in older:
        if backup not in unmatched[-_LONGEST:]:
            shutil.rmtree(backup) if backup.is_dir() else backup.unlink()

    chain = []
    for candidate in map(name, itertools.count(1)):
        if not os.path.lexists(candidate):
            break
        if candidate in ours:
            chain.append(candidate)
    for backup in reversed(chain):
        backup.rename(candidate)
        candidate = backup
    return candidate
