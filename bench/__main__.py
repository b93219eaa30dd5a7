"""Run one benchmark: `python -m bench <name> [options]`."""

import ast
import importlib
import sys
from pathlib import Path


def _commands() -> dict[str, str]:
    """Summarise each module that has a `main`, without paying for its imports."""
    found = {}
    here = Path(__file__).parent
    for path in [*here.glob("[!_]*.py"), *here.glob("*/__init__.py")]:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in tree.body):
            name = path.stem if path.parent == here else path.parent.name
            found[name] = (ast.get_docstring(tree) or "").partition("\n")[0]
    return dict(sorted(found.items()))


def main(argv: list[str]) -> int | None:
    commands = _commands()
    if argv and argv[0] in commands:
        return importlib.import_module(f"bench.{argv[0]}").main(argv[1:])
    print("usage: python -m bench <name> [options]\n")
    for name, summary in commands.items():
        print(f"  {name:16}{summary}")
    if argv and argv[0] not in ("-h", "--help"):
        sys.exit(f"\nNo benchmark is named {argv[0]!r}.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
