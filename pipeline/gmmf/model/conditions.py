"""What `&` and `|` join when they stand beside a comparison without brackets.

Python binds them tighter, and so reads `a > 0 & b > 0` as `a > (0 & b) > 0`. Its writer means what R, MATLAB
and C would read, `(a > 0) & (b > 0)`.
"""

import ast
import warnings
from collections.abc import Mapping

from gmmf.errors import GmmfWarning

Piece = ast.expr | ast.operator


def regrouped(tree: ast.Compare, source: str, words: Mapping[str, str]) -> list[list[ast.Compare]]:
    """Alternatives, each of chains that must all hold. A chain with no operator is a bare value.

    `tree` was parsed from `source`, whose names stand for `words`.
    """
    sides = [_pieces(side, source) for side in (tree.left, *tree.comparators)]
    if _means_what_python_reads(tree, sides, words):
        return [[tree]]
    alternatives: list[list[ast.Compare]] = [[]]
    for op, pieces in zip((None, *tree.ops), sides, strict=True):
        for piece in pieces:
            if isinstance(piece, ast.BitOr):
                alternatives.append([])
            elif isinstance(piece, ast.expr) and op and piece is pieces[0]:
                alternatives[-1][-1].ops.append(op)
                alternatives[-1][-1].comparators.append(piece)
            elif isinstance(piece, ast.expr):
                alternatives[-1].append(ast.Compare(piece, [], []))
    return alternatives


def _pieces(tree: ast.expr, source: str) -> list[Piece]:
    """The operands of `&` and `|` outside brackets, in order, with those operators between them."""
    pieces: list[Piece] = []
    waiting: list[Piece] = [tree]
    while waiting:
        match piece := waiting.pop():
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not _is_bracketed(piece, source):
                waiting += [piece.right, piece.op, piece.left]
            case _:
                pieces.append(piece)
    return pieces


def _is_bracketed(tree: ast.expr, source: str) -> bool:
    before, after = source[: tree.col_offset], source[tree.end_col_offset :]
    return before.rstrip().endswith("(") and after.lstrip().startswith(")")


def _means_what_python_reads(tree: ast.Compare, sides: list[list[Piece]], words: Mapping[str, str]) -> bool:
    """Whether it compares the outcome of `&` or `|`, as models written for Python's reading do."""
    if len(sides) > 2:
        return False
    left, right = sides
    joined = [(pieces, near) for pieces, near in ((left, left[-1]), (right, right[0])) if len(pieces) > 1]
    if all(_is_condition(near, words) for _, near in joined):
        return True  # (a > 0) & (b > 0) == 0
    if any(_is_condition(piece, words) for piece in (*left, *right)):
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


def _is_condition(piece: Piece, words: Mapping[str, str]) -> bool:
    match piece:
        case ast.Call(func=ast.Name(id=name)):
            return words.get(name) == "isnan"
        case ast.UnaryOp(op=ast.Not()) | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return True
    return isinstance(piece, ast.Compare | ast.BoolOp)
