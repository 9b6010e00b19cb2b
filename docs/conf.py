"""The site: `make docs`. Its menu is made from the lists in index.md, so that page reads in the repository too."""

import re

from pygments.lexers.special import TextLexer

project = html_title = "pfail"
extensions = ["myst_parser"]
exclude_patterns = ["tools"]
html_theme = "furo"
html_show_copyright = False
html_extra_path = ["reference/problem.schema.json"]
myst_heading_anchors = 3
highlight_language = "text"


def add_the_menu(app, page: str, source: list[str]) -> None:
    for part in source[0].split("\n## ")[1:] if page == "index" else ():
        entries = "\n".join(f"{title} <{file}>" for title, file in re.findall(r"^- \[(.*?)\]\((.*?)\)", part, re.M))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n\n{entries}\n```\n"


def setup(app) -> None:
    app.connect("source-read", add_the_menu)
    app.add_lexer("output", TextLexer)
