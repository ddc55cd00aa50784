"""Finds what a built site would load from another host."""

import re
from collections.abc import Iterator
from pathlib import Path

_HOST = r"(?:https?:)?//[^\s\"'>)]+"
#: An address in any tag but a link that the reader follows.
_IN_TAG = rf"<(?!a\s)\w+\s[^>]*?\b(?:src|srcset|href|data|poster)=[\"']?(?:[^\"'>]*,\s*)?({_HOST})"
_IN_STYLE = rf"(?:url\(|@import)\s*[\"']?({_HOST})"


def foreign_loads(site: Path) -> Iterator[tuple[Path, str]]:
    """Each page or style sheet that does so, with the address."""
    for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
        text = path.read_text(encoding="utf-8")
        for address in re.findall(_IN_TAG, text) + re.findall(_IN_STYLE, text):
            yield path, address
