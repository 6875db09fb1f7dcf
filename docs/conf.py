"""Sphinx's settings. Its source folder is the whole checkout, so that the links of the plain files hold on the site."""

import re
from typing import Any

from lightning_sep import __version__

project, release = "lightning-sep", __version__
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "data/README.md"]
exclude_patterns = [".*", "build", "site", "lightning_sep", "tests"]
myst_heading_anchors = 3
smartquotes = False  # which would turn the -- of an option into a dash
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = html_copy_source = False


def _with_contents(app: Any, page: str, source: list[str]) -> None:
    """The sidebar follows the README's table of pages, in which each row is a kind of page."""
    if page == root_doc:
        for kind, links in re.findall(r"^\| (\w[\w ]*) \| (\[.*) \|$", source[0].partition("## Manual")[2], re.M):
            pages = "\n".join(f"{title} <{path}>" for title, path in re.findall(r"\[(.*?)\]\((.*?)\.md\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {kind}\n\n{pages}\n```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _with_contents)
