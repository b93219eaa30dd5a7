"""Runs the Python blocks of a Markdown page in order, in one namespace."""

import argparse
import re
import textwrap
from pathlib import Path

BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page):
    """The code of each block, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--first", action="store_true", help="run only the first block")
    options = parser.parse_args()
    if not (found := blocks(options.page)):
        parser.error(f"{options.page} has no Python block.")
    namespace = {"__name__": "__main__"}
    for code in found[:1] if options.first else found:
        exec(compile(code, options.page, "exec"), namespace)
