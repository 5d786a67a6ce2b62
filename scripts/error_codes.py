"""Every error code that a reply can have.

They are read from the source and not imported, because the generated code may be stale.
"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path(__file__).parent.parent
_PACKAGE = _ROOT / "services/coinslot"
_CODE = "[A-Z]+(?:_[A-Z0-9]+)*"


def error_codes() -> list[str]:
    return sorted({*_of_services(), *_of_gateway()})


def _of_services() -> Iterator[str]:
    """An error class declares its `code`, or the `codes` that its instances choose from."""
    for file in _PACKAGE.rglob("*.py"):
        source = file.read_text()
        if file.is_relative_to(_PACKAGE / "client") or not re.search(r"\bcodes?(:.*)? = ", source):
            continue
        classes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ClassDef))
        for statement in (statement for found in classes for statement in found.body):
            match statement:
                case (
                    ast.Assign(targets=[ast.Name("code" | "codes")])
                    | ast.AnnAssign(target=ast.Name("code" | "codes"))
                ):
                    yield from _codes_in(statement)


def _of_gateway() -> Iterator[str]:
    yield from _codes_in(ast.parse((_PACKAGE / "gateway/refusals.py").read_text()))
    for script in _ROOT.glob("gateway/*.lua"):
        yield from re.findall(f'"code": "({_CODE})"', script.read_text())


def _codes_in(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.Constant(str(text)) if re.fullmatch(_CODE, text):
                yield text
