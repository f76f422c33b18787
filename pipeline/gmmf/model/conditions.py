"""Giving `&` and `|` a lower precedence than comparisons.

Python binds them more tightly, and so reads `a > 0 & b > 0` as `a > (0 & b) > 0`. Its writer means what R,
MATLAB and C would read, which is `(a > 0) & (b > 0)`.
"""

import ast
import warnings
from collections.abc import Mapping

from gmmf.errors import GmmfWarning

Token = ast.expr | ast.operator
"""An operand of `&` or `|`, or one of those two operators."""


def regroup_comparison(tree: ast.Compare, source: str, names: Mapping[str, str]) -> list[list[ast.Compare]]:
    """Rewrite a comparison that may contain `&` and `|` as an OR (outer list) of ANDs (inner lists).

    Each item is a chain of comparisons, or a bare value as a chain with no operator. `tree` was parsed from
    `source`, and `names` maps the placeholders there to the names that the user wrote.
    """
    sides = [_flatten(side, source) for side in (tree.left, *tree.comparators)]
    if _keeps_python_precedence(tree, sides, names):
        return [[tree]]
    alternatives: list[list[ast.Compare]] = [[]]
    for op, tokens in zip((None, *tree.ops), sides, strict=True):
        for token in tokens:
            if isinstance(token, ast.BitOr):
                alternatives.append([])
            elif isinstance(token, ast.expr) and op and token is tokens[0]:
                alternatives[-1][-1].ops.append(op)
                alternatives[-1][-1].comparators.append(token)
            elif isinstance(token, ast.expr):
                alternatives[-1].append(ast.Compare(token, [], []))
    return alternatives


def _flatten(tree: ast.expr, source: str) -> list[Token]:
    """Return the operands of `&` and `|` outside brackets, in order, with the operators between them."""
    tokens: list[Token] = []
    stack: list[Token] = [tree]
    while stack:
        token = stack.pop()
        match token:
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not _is_bracketed(token, source):
                stack += [token.right, token.op, token.left]
            case _:
                tokens.append(token)
    return tokens


def _is_bracketed(tree: ast.expr, source: str) -> bool:
    """Return whether a subexpression has brackets around it in `source`, which its tree does not record."""
    before, after = source[: tree.col_offset], source[tree.end_col_offset :]
    return before.rstrip().endswith("(") and after.lstrip().startswith(")")


def _keeps_python_precedence(tree: ast.Compare, sides: list[list[Token]], names: Mapping[str, str]) -> bool:
    """Return whether a comparison is meant to compare the result of `&` or `|`, as Python would read it.

    `a & b == 0` could mean either. It keeps Python's reading, with a warning.
    """
    if len(sides) > 2:
        return False
    left, right = sides
    adjacent = [token for side, token in ((left, left[-1]), (right, right[0])) if len(side) > 1]
    if all(_is_condition(token, names) for token in adjacent):
        return True  # (a > 0) & (b > 0) == 0
    if any(_is_condition(token, names) for token in (*left, *right)):
        return False  # isnan(a) | b == 0
    match tree:
        case ast.Compare(ops=[ast.Eq()], comparators=[ast.Constant(value=0)]):
            warnings.warn(
                "An expression like a & b == 0 is read as (a & b) == 0, and likewise with |. "
                "Add those brackets, or write a & (b == 0).",
                GmmfWarning,
                stacklevel=1,
            )
            return True
    return False


def _is_condition(token: Token, names: Mapping[str, str]) -> bool:
    """Return whether a token can only be true or false: a comparison, a logical operation or `isnan(...)`."""
    match token:
        case ast.Call(func=ast.Name(id=name)):
            return names.get(name) == "isnan"
        case ast.UnaryOp(op=ast.Not()) | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return True
    return isinstance(token, ast.Compare | ast.BoolOp)
