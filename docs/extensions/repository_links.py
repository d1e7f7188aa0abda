"""The pages link to files of the repository, so that they read well there. The site has pages for those."""

import re

from sphinx.application import Sphinx

_LINKS = {
    r"\]\(\.\./README\.md": "](/index.md",
    r"\]\((?:\.\./)?examples/(\w+)\.py\)": r"](/gallery/\1.rst)",
    r"\]\((?:\.\./)?examples\)": "](/gallery/index.rst)",
    r"\]\(docs/": "](/",
}


def _relink(app: Sphinx, *place_and_text: list[str]) -> None:
    text = place_and_text[-1]
    for link, page in _LINKS.items():
        text[0] = re.sub(link, page, text[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _relink)
    app.connect("include-read", _relink)
