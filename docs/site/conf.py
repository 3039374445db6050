"""Sphinx's settings for `make docs`. The site is the README, the pages in docs/, and the two generated references."""

import re

from sspch_dist import __version__

project, release = "sspch_dist", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = False
default_role, smartquotes = "code", False  # or the dashes of a flag would be joined
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"


def add_contents(_app, name, source):
    """The README's table of pages is also the site's menu."""
    if name == root_doc:
        pages = re.findall(r"\]\((docs/\w+)\.md\)", source[0].split("## Documentation")[1])
        entries = "\n".join([*dict.fromkeys(pages), "CHANGELOG", "docs/site/commands", "docs/site/python"])
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def drop_summaries(_app, name, source):
    """Typer cuts them short, and each command has its own section."""
    if name == "docs/site/commands":
        source[0] = re.sub(r"\*\*Commands\*\*:\n\n(\* .*\n)+", "", source[0])


def is_left_out(_app, _kind, name, _member, is_skipped, _options):
    """Fitted attributes are described with their class, and `set_*_request` is scikit-learn's."""
    return is_skipped or name.startswith("set_") or (name.endswith("_") and not name.startswith("__"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", drop_summaries)
    app.connect("autodoc-skip-member", is_left_out)
