"""Executes the notebooks, and fails on an error, a warning or a local path in any output."""

import argparse
import re
import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).resolve().parent
WIDGET = "application/vnd.jupyter.widget-view+json"
LOCAL_PATH = re.compile(r"(?<![\w/])/[\w.-]+/[\w.-]+|[A-Z]:\\")


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, and nothing that belongs to this machine or this run."""
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=FOLDER, timeout=600, record_timing=False, coalesce_streams=True)
    notebook.metadata.pop("widgets", None)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # A progress bar is a widget, which shows nothing without its kernel.
            cell.outputs = [out for out in cell.outputs if WIDGET not in out.get("data", {})]
    return notebook


def blemishes(notebook: nbformat.NotebookNode) -> list[str]:
    """The outputs that went to standard error, or that hold a path."""
    found = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            if output.get("name") == "stderr" or LOCAL_PATH.search(text):
                found.append(text)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all of them")
    parser.add_argument("--write", action="store_true", help="save the new outputs")
    options = parser.parse_args()
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = execute(path)
        if found := blemishes(notebook):
            sys.exit("\n".join([f"{path.name} printed a warning or a path:", *found]))
        if options.write:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
