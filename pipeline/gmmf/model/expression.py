"""Parsing an expression into a program, against a list of allowed syntax. No text is ever executed."""

import ast
import difflib
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.conditions import regrouped
from gmmf.model.program import FUNCTIONS, INTERNAL, ONE, ZERO, Program

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_STRAY = re.compile(r"[^\w\s.,()+\-*/%<>=!&|]")
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_MIRRORED = {ast.Gt: "<", ast.GtE: "<="}
_SINC = "where(abs(a) < 0.03, 1 - a*a*(1/6 - a*a*(1/120 - a*a/5040)), sin(a)/a)"
_SPELLINGS = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "ln": "log",
    "minimum": "min", "maximum": "max", "deg2rad": "radians", "rad2deg": "degrees",
}  # fmt: skip


@dataclass(frozen=True)
class Scope:
    """What an expression may name, and why it may not name the rest."""

    names: Mapping[str, int]
    firsts: Mapping[str, int]
    refused: Mapping[str, str]
    definitions: Mapping[str, Any] = field(default_factory=dict)
    internal: bool = False
    """Whether it is one of our own formulas."""
    defined: dict[str, int | None] = field(default_factory=dict, init=False)
    """The node of each definition that has been used here; None while it is being read."""
    parsed: dict[str, int] = field(default_factory=dict, init=False)
    """The node of each text that has been read here, as the entries of a matrix often repeat."""


def suggest_name(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: a suggestion, or else the choices."""
    known = list(known)
    if close := difflib.get_close_matches(word[:100], known, n=1, cutoff=0.5):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(known[:40])}." if known else "None is declared."


def parse(text: str, program: Program, scope: Scope) -> int:
    """Add an expression to `program`, and return its node."""
    if text not in scope.parsed:
        scope.parsed[text] = _parse(text, program, scope)
    if program.operations > limits.OPERATIONS:
        raise ModelError(f"the model's expressions pass {limits.OPERATIONS} operations. Simplify them.")
    return scope.parsed[text]


def _parse(text: str, program: Program, scope: Scope) -> int:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ModelError(f"it is longer than {limits.EXPRESSION_LENGTH} characters. Shorten it.")
    text = " ".join(text.replace("^", "**").split())
    if stray := _STRAY.search(text):
        raise ModelError(f"{stray.group()!r} is not allowed. Use numbers, names, arithmetic and functions.")
    words: dict[str, str] = {}

    def disguise(match: re.Match[str]) -> str:
        # Python's parser sees only names of ours, so a user's `lambda` or `in` is a name like any other.
        if match.group() in ("and", "or", "not") and match.group() not in scope.names:
            return match.group()
        words[ours := f"_{len(words)}"] = match.group()
        return ours

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source := _WORD.sub(disguise, text), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError("it cannot be read. Check its brackets, and write * for every product.") from None
    return _Reader(program, scope, words, source).read(tree.body, 0)


def formula(program: Program, text: str, /, **nodes: int) -> int:
    """The node of one of our own expressions, in which names stand for `nodes`."""
    return parse(text, program, Scope(nodes, {}, {}, internal=True))


def defined(name: str, program: Program, scope: Scope) -> int:
    """A definition is read where it is used, so it may name just what is allowed there."""
    given = scope.definitions[name]
    if name not in scope.defined:
        if isinstance(given, bool) or not isinstance(given, int | float | str):
            raise ModelError(
                f"definitions.{name}: {given!r:.60} will not do. Give a number or an expression."
            )
        if sum(node is None for node in scope.defined.values()) >= limits.DEFINITION_DEPTH:
            raise ModelError(
                f"definitions are nested more than {limits.DEFINITION_DEPTH} deep. Simplify them."
            )
        scope.defined[name] = None
        try:
            scope.defined[name] = parse(str(given), program, scope)
        except RecursionError:
            raise ModelError("its definitions are nested too deeply. Simplify them.") from None
        except ModelError as error:
            named = str(error).startswith("definitions.")
            raise ModelError(
                str(error) if named else f"definitions.{name} = {given!r:.200}: {error}"
            ) from None
    if (node := scope.defined[name]) is None:
        raise ModelError(f"{name!r} is defined in terms of itself. Break the circle.")
    return node


class _Reader:
    def __init__(self, program: Program, scope: Scope, words: dict[str, str], source: str) -> None:
        self.program, self.scope, self.words, self.source = program, scope, words, source

    @cached_property
    def functions(self) -> dict[str, tuple[int, Callable[..., int]]]:
        return _functions(self.program, self.scope.internal)

    def read(self, tree: ast.expr, depth: int) -> int:
        if depth > limits.EXPRESSION_DEPTH:
            raise ModelError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
        do = self.program.apply

        def read(inner: ast.expr) -> int:
            return self.read(inner, depth + 1)

        match tree:
            case ast.Constant(value=int() | float() as value):
                return self.program.number(value if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self.name(self.words.get(name, name))
            case ast.UnaryOp(op=ast.UAdd(), operand=a):
                return read(a)
            case ast.UnaryOp(op=ast.USub(), operand=a):
                return do("mul", self.program.number(-1), read(a))
            case ast.UnaryOp(op=ast.Not(), operand=a):
                return do("==", read(a), ZERO)
            case ast.BinOp(left=a, op=op, right=b) if type(op) in _ARITHMETIC:
                return do(_ARITHMETIC[type(op)], read(a), read(b))
            case ast.BinOp(left=a, op=ast.Mod(), right=b):
                return self.functions["mod"][1](read(a), read(b))
            case ast.BinOp(left=a, op=ast.FloorDiv(), right=b):
                return do("floor", do("div", read(a), read(b)))
            case ast.BinOp(left=a, op=ast.BitAnd() | ast.BitOr() as op, right=b):
                return (self.both if isinstance(op, ast.BitAnd) else self.either)(read(a), read(b))
            case ast.BoolOp(op=op, values=values):
                return reduce(self.both if isinstance(op, ast.And) else self.either, map(read, values))
            case ast.Compare():
                alternatives = regrouped(tree, self.source, self.words)
                every = (reduce(self.both, (self.chain(c, read) for c in chains)) for chains in alternatives)
                return reduce(self.either, every)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                name = self.words.get(name, name)
                if name == "first":
                    return self.first(arguments)
                names = [self.words.get(a.id, a.id) if isinstance(a, ast.Name) else "" for a in arguments]
                return self.call(name, [*map(read, arguments)], names)
        raise ModelError("it uses syntax that is not allowed. Use arithmetic, comparisons and functions.")

    def name(self, name: str) -> int:
        if name in self.scope.names:
            return self.scope.names[name]
        if name in self.scope.definitions:
            return defined(name, self.program, self.scope)
        if name in self.scope.refused:
            raise ModelError(self.scope.refused[name])
        if name == "pi":
            return self.program.number(math.pi)
        hint = suggest_name(name, [*self.scope.names, *self.scope.definitions])
        raise ModelError(f"{name!r} is unknown. Declare it under [parameters] or inputs. {hint}")

    def first(self, arguments: list[ast.expr]) -> int:
        if not self.scope.firsts:
            raise ModelError("first() is for the prior only. Use an input here.")
        match arguments:
            case [ast.Name(id=name)] if self.words.get(name) in self.scope.firsts:
                return self.scope.firsts[self.words[name]]
        raise ModelError(f"first() takes one observation or input: {', '.join(self.scope.firsts)}.")

    def call(self, name: str, arguments: list[int], names: list[str]) -> int:
        for number, table in enumerate(() if self.scope.internal else self.program.tables):
            if table.name == name:
                if table.is_loaded:
                    table.check_arguments(len(arguments))
                    table.check_order(names)
                return self.program.apply("table", *arguments, value=number)
        name = _SPELLINGS.get(name, name)
        if name not in self.functions:
            hint = suggest_name(name, [*(table.name for table in self.program.tables), *self.functions])
            if name in ("interp", "interpolate", "lookup"):
                hint = "Declare the values under [tables], and call the table by its name."
            raise ModelError(f"{name!r} is not a function. {hint}")
        count, build = self.functions[name]
        if name in ("min", "max") and len(arguments) > count:
            return reduce(build, arguments)
        if len(arguments) != count:
            raise ModelError(f"{name}() is given {len(arguments)} arguments. Give it {count}.")
        return build(*arguments)

    def chain(self, chain: ast.Compare, read: Callable[[ast.expr], int]) -> int:
        sides = [read(side) for side in (chain.left, *chain.comparators)]
        return reduce(self.both, map(self.compare, chain.ops, sides, sides[1:])) if chain.ops else sides[0]

    def compare(self, op: ast.cmpop, a: int, b: int) -> int:
        if type(op) in _MIRRORED:
            return self.program.apply(_MIRRORED[type(op)], b, a)
        return self.program.apply(_COMPARISONS[type(op)], a, b)

    def both(self, a: int, b: int) -> int:
        return self.program.apply("where", a, self.program.apply("!=", b, ZERO), ZERO)

    def either(self, a: int, b: int) -> int:
        return self.program.apply("where", a, ONE, self.program.apply("!=", b, ZERO))


def _functions(program: Program, internal: bool) -> dict[str, tuple[int, Callable[..., int]]]:
    """Each function's number of arguments, and how it is built from the program's operations."""
    do = program.apply

    def direct(name: str) -> Callable[..., int]:
        return lambda *arguments: do(name, *arguments)

    counts = {name: getattr(function, "nin", 1) for name, function in FUNCTIONS.items()}
    return {
        name: (count, direct(name)) for name, count in (counts | INTERNAL if internal else counts).items()
    } | {
        "sinc": (1, lambda a: formula(program, _SINC, a=a)),
        "where": (3, direct("where")),
        "pow": (2, direct("pow")),
        "min": (2, lambda a, b: do("where", do("<", b, a), b, a)),
        "max": (2, lambda a, b: do("where", do("<", a, b), b, a)),
        "mod": (2, lambda a, b: do("sub", a, do("mul", b, do("floor", do("div", a, b))))),
        "sign": (1, lambda a: do("sub", do("<", ZERO, a), do("<", a, ZERO))),
        "radians": (1, lambda a: do("mul", a, program.number(math.pi / 180))),
        "degrees": (1, lambda a: do("mul", a, program.number(180 / math.pi))),
    }
