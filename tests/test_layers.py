"""Each package imports only from those below it."""

import ast
from pathlib import Path

import lmec_scipy

ROOT = Path(lmec_scipy.__file__).parent
#: From the bottom up.
LAYERS = (
    *("conditions", "_linalg", "_derivatives", "_solver", "_problem", "_checks", "_run", "_model"),
    *("_inference", "_results", "_fitting", "_scipy", "_swap"),
    *("plot", "testing", "_stored", "__init__", "__main__"),
)


def imported(path):
    """The top-level parts of the package that a module imports, inside its functions too."""
    package = (ROOT.name, *path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            start = package[: len(package) + 1 - level] if level else ()
            for alias in node.names:
                parts = ".".join(filter(None, [*start, module, alias.name])).split(".")
                if parts[0] == ROOT.name:
                    yield parts[1] if parts[1:] and parts[1] in LAYERS else "__init__"


def test_no_package_imports_one_above_it():
    upward = []
    for path in ROOT.rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        upward += [(path, other) for other in imported(path) if LAYERS.index(other) > own]
    assert not upward
