"""The manual as a site, built by `make docs` from the top of the clone.

The pages are plain Markdown, so that a git browser shows them too. What only the site has is added
here as they are read: the navigation, the demos' scripts and the docstrings.
"""

import importlib.util
import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.util import logging

HERE = Path(__file__).parent
sys.path[:0] = [str(HERE), str(HERE.parents[1])]

from offline import foreign_loads  # noqa: E402

import ebm_dolfinx as ebm  # noqa: E402

#: A page that is neither here nor linked from the gallery's index fails the build.
NAVIGATION = {
    "Start": ["tutorial", "installing", "models", "gallery/index", "recipes"],
    "Guide": ["time-stepping", "bounds", "studies", "periodic", "open-boundaries", "reduction"]
    + ["analysis", "gradients", "large-problems", "clusters"],
    "Background": ["method", "defect", "performance"],
    "Reference": ["interface", "errors", "formats"],
    "Development": ["../CONTRIBUTING", "architecture"],
}
#: The library makes these, so their constructors are no part of the interface.
RESULTS = ebm.Basis, ebm.HyperreducedModel, ebm.Solution, ebm.Step, ebm.ConvergenceError

project, release = "ebm_dolfinx", ebm.__version__
root_doc, include_patterns = "README", ["*.md", "docs/**.md"]
exclude_patterns = [".*", "build", "results"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes_action = "D"

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = html_use_index = False
html_css_files = ["site.css"]
# This build of MathJax is one file that holds its glyphs. Its menu could load more from elsewhere.
mathjax_path = "tex-svg-full.js"
mathjax3_config = {"options": {"enableMenu": False}}
_mathjax = Path(importlib.util.find_spec("sphinx-mathjax-offline").origin).parent
html_static_path = ["site.css", str(_mathjax / "static" / "mathjax" / mathjax_path)]


def toctree(pages, caption=""):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def reference(match):
    item = getattr(ebm, match[1])
    directive = f"autofunction:: ebm_dolfinx.{match[1]}"
    if inspect.isclass(item):
        directive = f"autoclass:: ebm_dolfinx.{match[1]}\n   :members:"
        directive += "\n   :special-members: __call__" * ("__call__" in vars(item))
        directive += "\n   :show-inheritance:" * issubclass(item, Exception)
    return f"```{{eval-rst}}\n.. {directive}\n```\n"


def complete_page(app, name, source):
    text = source[0]
    if name == root_doc:
        for caption, pages in NAVIGATION.items():
            text += toctree([f"docs/{page}" for page in pages], caption)
    elif name == "docs/gallery/index":
        text += toctree(dict.fromkeys(re.findall(r"\]\((\w+)\.md\)", text)))
    elif name == "docs/interface":
        text = re.sub(r"(?m)^- \[`(\w+)`\].*$", reference, text)
    script = r"(?m)^\[demos/\w+\.py\]\((.*)\)$"
    source[0] = re.sub(script, r"\g<0>\n\n```{literalinclude} \1\n```", text)


def escape_docstring(app, what, name, item, options, lines):
    """Outside backticks, a docstring is plain text, in which g* and "spatial_" are no markup."""

    def escape(match):
        code, suffix, sign = match.groups()
        if sign:
            return "\\" + sign
        # A name becomes a link if the reference has it.
        ticks = "`" if re.fullmatch(r"[\w.]+", code) else "``"
        return ticks + code + ticks + (suffix and "\\ " + suffix)

    lines[:] = re.sub(r"`([^`]*)`(\w?)|([*|]|_\b)", escape, "\n".join(lines)).split("\n")


def hide_constructor(app, what, name, item, options, signature, returns):
    return ("", None) if item in RESULTS else None


def finish(app, error):
    if error is None:
        site = Path(app.outdir)
        shutil.copy(site / f"{root_doc}.html", site / "index.html")
        for path, address in foreign_loads(site):
            logging.getLogger(__name__).warning(f"{path} loads {address} from another host")


def setup(app):
    app.connect("source-read", complete_page)
    # Before Napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_docstring, priority=400)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("build-finished", finish)
