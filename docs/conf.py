"""The manual as a site. The README gives the command that builds it."""

import sys
from pathlib import Path

import tvsim

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "tvsim"
release = tvsim.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "api_pages",
    "mathml",
    "repository_links",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
highlight_language = "python"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # the docstrings give each type in words
autodoc_member_order = "bysource"
autosummary_generate = False
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"^(?!.*dask_sweep)",  # Dask's workers cannot import a script that Sphinx runs
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "capture_repr": (),
}

html_theme = "furo"
html_title = f"tvsim {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["extensions/site.css"]
html_css_files = ["site.css"]
html_show_search_summary = False  # a page opened from a file may not fetch the others
