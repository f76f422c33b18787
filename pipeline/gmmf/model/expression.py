"""Parsing an expression into a program's nodes. Only listed syntax is accepted, and no text is executed."""

import ast
import difflib
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.conditions import regroup_comparison
from gmmf.model.program import FUNCTIONS, INTERNAL_ARITY, ONE, ZERO, Program
from gmmf.plurals import format_count

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_FORBIDDEN_CHARACTER = re.compile(r"[^\w\s.,()+\-*/%<>=!&|]")
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_SWAPPED_COMPARISONS = {ast.Gt: "<", ast.GtE: "<="}
_COMPOSITES = {
    "sinc": "where(abs(a) < 0.03, 1 - a*a*(1/6 - a*a*(1/120 - a*a/5040)), sin(a)/a)",
    "min": "where(b < a, b, a)",
    "max": "where(a < b, b, a)",
    "mod": "a - b*floor(a/b)",
    "sign": "(0 < a) - (a < 0)",
    "radians": "a*(pi/180)",
    "degrees": "a*(180/pi)",
    "softplus": "max(a, 0) + log1p(exp(-abs(a)))",
}
"""The functions that are not operations of a program, as formulas in their arguments `a` and `b`."""
_ARITY = {name: getattr(function, "nin", 1) for name, function in FUNCTIONS.items()} | {
    "sinc": 1, "where": 3, "pow": 2, "min": 2, "max": 2, "mod": 2, "sign": 1, "radians": 1, "degrees": 1,
}  # fmt: skip
"""The number of arguments of each function that a model file may call."""
_INTERNAL_ARITY = _ARITY | INTERNAL_ARITY | {"softplus": 1}
_ALIASES = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "ln": "log",
    "minimum": "min", "maximum": "max", "deg2rad": "radians", "rad2deg": "degrees",
}  # fmt: skip


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use."""

    names: Mapping[str, int]
    """The node that each name stands for."""
    firsts: Mapping[str, int]
    """The node of `first(column)` for each column. It is empty where first() is not allowed."""
    refused: Mapping[str, str]
    """The error message for each of the model's names that may not be used here."""
    definitions: Mapping[str, Any] = field(default_factory=dict)
    internal: bool = False
    """Whether the expression is one of gmmf's formulas, which have a few more functions and no tables."""
    definition_nodes: dict[str, int | None] = field(default_factory=dict, init=False)
    """The node of each definition that has been used here. It is None while that one is being parsed."""
    parsed: dict[str, int] = field(default_factory=dict, init=False)
    """The node of each text that has been parsed here, since the entries of a matrix often repeat."""

    def with_names(self, names: Mapping[str, int]) -> "Scope":
        """Return a scope that also has `names`, and in which nothing has been parsed yet."""
        return replace(self, names={**self.names, **names})


def suggest_name(word: str, known: Iterable[str]) -> str:
    """Return the sentence that ends an error about an unknown word: the closest match, or the choices."""
    known = list(known)
    if close := difflib.get_close_matches(word[:100], known, n=1, cutoff=0.5):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(known[:40])}." if known else "None is declared."


def parse(text: str, program: Program, scope: Scope) -> int:
    """Add an expression to `program`, and return its node."""
    if text not in scope.parsed:
        parser = _Parser(text, program, scope)
        scope.parsed[text] = parser.visit(parser.tree, 0)
    check_operation_count(program)
    return scope.parsed[text]


def check_operation_count(program: Program) -> None:
    """Raise an error if a model's program has grown too large."""
    if program.operations > limits.OPERATIONS:
        raise ModelError(f"the model's expressions pass {limits.OPERATIONS} operations. Simplify them.")


def formula(program: Program, text: str, /, **nodes: int) -> int:
    """Add one of gmmf's formulas to `program`, with its names standing for `nodes`, and return its node."""
    return program.inline(*_parse_formula(text, *nodes), list(nodes.values()))


def evaluate_formula(text: str, /, **values: Any) -> Any:
    """Evaluate one of gmmf's formulas with numpy, given a number or an array for each of its names."""
    program, node = _parse_formula(text, *values)
    return program.evaluate_at([node], list(values.values()), None)[0]


@lru_cache(maxsize=1024)
def _parse_formula(text: str, *names: str) -> tuple[Program, int]:
    """Parse a formula into a new program whose arguments are `names`, and return that and its node."""
    program = Program()
    arguments = {name: program.argument(i) for i, name in enumerate(names)}
    return program, parse(text, program, Scope(arguments, {}, {}, internal=True))


def parse_definition(name: str, program: Program, scope: Scope) -> int:
    """Return the node of an entry of `[definitions]`.

    A definition is parsed in the scope that uses it, so it may use exactly the names that are allowed there.
    """
    value, nodes = scope.definitions[name], scope.definition_nodes
    if name not in nodes:
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ModelError(
                f"definitions.{name}: {value!r:.60} will not do. Give a number or an expression."
            )
        if sum(node is None for node in nodes.values()) >= limits.DEFINITION_DEPTH:
            raise ModelError(
                f"definitions are nested more than {limits.DEFINITION_DEPTH} deep. Simplify them."
            )
        nodes[name] = None
        try:
            nodes[name] = parse(str(value), program, scope)
        except RecursionError:
            raise ModelError("its definitions are nested too deeply. Simplify them.") from None
        except ModelError as error:
            # The message names only the innermost definition, which is where the mistake is.
            prefix = "" if str(error).startswith("definitions.") else f"definitions.{name} = {value!r:.200}: "
            raise ModelError(f"{prefix}{error}") from None
    node = nodes[name]
    if node is None:
        raise ModelError(f"{name!r} is defined in terms of itself. Break the circle.")
    return node


class _Parser:
    """Turns the Python syntax tree of one expression into nodes.

    Python parses `source`, in which every name is replaced by a placeholder such as `_0`, so that a user's
    `lambda` or `in` is a name like any other. `original_names` maps the placeholders back.
    """

    def __init__(self, text: str, program: Program, scope: Scope) -> None:
        """Check the text's length and characters, and parse it into `tree`."""
        self.program, self.scope = program, scope
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ModelError(f"it is longer than {limits.EXPRESSION_LENGTH} characters. Shorten it.")
        text = " ".join(text.replace("^", "**").split())
        if match := _FORBIDDEN_CHARACTER.search(text):
            raise ModelError(
                f"{match.group()!r} is not allowed. Use numbers, names, arithmetic and functions."
            )
        self.original_names: dict[str, str] = {}
        self.source = _WORD.sub(self._placeholder, text)
        try:
            # Formulas raise no SyntaxWarning, and are parsed in threads, where catch_warnings is unsafe.
            with nullcontext() if scope.internal else warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(self.source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ModelError(
                "it cannot be read. Check its brackets, and write * for every product."
            ) from None

    def _placeholder(self, match: re.Match[str]) -> str:
        """Return a new placeholder for a matched word, unless the word is a logical operator."""
        if match.group() in ("and", "or", "not") and match.group() not in self.scope.names:
            return match.group()
        placeholder = f"_{len(self.original_names)}"
        self.original_names[placeholder] = match.group()
        return placeholder

    def visit(self, tree: ast.expr, depth: int) -> int:
        """Add a subtree that lies `depth` levels below the root to the program, and return its node."""
        if depth > limits.EXPRESSION_DEPTH:
            raise ModelError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
        apply, visit = self.program.apply, partial(self.visit, depth=depth + 1)
        match tree:
            case ast.Constant(value=int() | float() as value):
                return self.program.number(value if abs(value) < 1e308 else math.inf)
            case ast.Name():
                return self._resolve_name(self._bare_name(tree))
            case ast.UnaryOp(op=ast.UAdd(), operand=a):
                return visit(a)
            case ast.UnaryOp(op=ast.USub(), operand=a):
                return apply("mul", self.program.number(-1), visit(a))
            case ast.UnaryOp(op=ast.Not(), operand=a):
                return apply("==", visit(a), ZERO)
            case ast.BinOp(left=a, op=op, right=b) if type(op) in _ARITHMETIC:
                return apply(_ARITHMETIC[type(op)], visit(a), visit(b))
            case ast.BinOp(left=a, op=ast.Mod(), right=b):
                return self._apply_function("mod", visit(a), visit(b))
            case ast.BinOp(left=a, op=ast.FloorDiv(), right=b):
                return apply("floor", apply("div", visit(a), visit(b)))
            case ast.BinOp(left=a, op=ast.BitAnd() | ast.BitOr() as op, right=b):
                return (self._and if isinstance(op, ast.BitAnd) else self._or)(visit(a), visit(b))
            case ast.BoolOp(op=op, values=values):
                return reduce(self._and if isinstance(op, ast.And) else self._or, map(visit, values))
            case ast.Compare():
                conjunctions = (
                    reduce(self._and, (self._visit_chain(chain, visit) for chain in chains))
                    for chains in regroup_comparison(tree, self.source, self.original_names)
                )
                return reduce(self._or, conjunctions)
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                name, argument_names = self._bare_name(function), [*map(self._bare_name, arguments)]
                if name == "first":
                    return self._first_value(argument_names)
                return self._call(name, [*map(visit, arguments)], argument_names)
        raise ModelError("it uses syntax that is not allowed. Use arithmetic, comparisons and functions.")

    def _bare_name(self, tree: ast.expr) -> str:
        """Return the name as the user wrote it, if the subtree is only a name, and otherwise ""."""
        return self.original_names.get(tree.id, tree.id) if isinstance(tree, ast.Name) else ""

    def _resolve_name(self, name: str) -> int:
        """Return the node of a variable, a definition or a constant, or raise an error that says why not."""
        if name in self.scope.names:
            return self.scope.names[name]
        if name in self.scope.definitions:
            return parse_definition(name, self.program, self.scope)
        if name in self.scope.refused:
            raise ModelError(self.scope.refused[name])
        if name == "pi" or (name == "inf" and self.scope.internal):
            return self.program.number(getattr(math, name))
        hint = suggest_name(name, [*self.scope.names, *self.scope.definitions])
        raise ModelError(f"{name!r} is unknown. Declare it under [parameters] or inputs. {hint}")

    def _first_value(self, argument_names: list[str]) -> int:
        """Return the node of a call `first(column)`, which is the track's first value in that column."""
        if not self.scope.firsts:
            raise ModelError("first() is for the prior only. Use an input here.")
        if len(argument_names) != 1 or argument_names[0] not in self.scope.firsts:
            raise ModelError(f"first() takes one observation or input: {', '.join(self.scope.firsts)}.")
        return self.scope.firsts[argument_names[0]]

    def _call(self, name: str, arguments: list[int], argument_names: list[str]) -> int:
        """Check a call of a lookup table or a function, and return its node."""
        for index, table in enumerate(() if self.scope.internal else self.program.tables):
            if table.name == name:
                if table.is_loaded:
                    table.check_argument_count(len(arguments))
                    table.check_argument_order(argument_names)
                return self.program.apply("table", *arguments, value=index)
        name, arity = _ALIASES.get(name, name), _INTERNAL_ARITY if self.scope.internal else _ARITY
        if name not in arity:
            hint = suggest_name(name, [*(table.name for table in self.program.tables), *arity])
            if name in ("interp", "interpolate", "lookup"):
                hint = "Declare the values under [tables], and call the table by its name."
            raise ModelError(f"{name!r} is not a function. {hint}")
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(partial(self._apply_function, name), arguments)
        if len(arguments) != arity[name]:
            given = format_count(len(arguments), "argument")
            raise ModelError(f"{name}() is given {given}. Give it {arity[name]}.")
        return self._apply_function(name, *arguments)

    def _apply_function(self, name: str, *arguments: int) -> int:
        """Return the node of a known function, which is one operation or else a formula of several."""
        if name in _COMPOSITES:
            return formula(self.program, _COMPOSITES[name], a=arguments[0], b=arguments[-1])
        return self.program.apply(name, *arguments)

    def _visit_chain(self, chain: ast.Compare, visit: Callable[[ast.expr], int]) -> int:
        """Return the node of a chain such as `a < b <= c`. A chain with no operator is a bare value.

        `visit` returns the node of each operand.
        """
        sides = [visit(side) for side in (chain.left, *chain.comparators)]
        return reduce(self._and, map(self._compare, chain.ops, sides, sides[1:])) if chain.ops else sides[0]

    def _compare(self, op: ast.cmpop, a: int, b: int) -> int:
        """Return the node of one comparison. A program has no `>` or `>=`, so those swap their operands."""
        if type(op) in _SWAPPED_COMPARISONS:
            return self.program.apply(_SWAPPED_COMPARISONS[type(op)], b, a)
        return self.program.apply(_COMPARISONS[type(op)], a, b)

    def _and(self, a: int, b: int) -> int:
        """Return the node of `a and b`, which is 0 or 1. It is 0 where `a` is 0, even if `b` is missing."""
        return self.program.apply("where", a, self.program.apply("!=", b, ZERO), ZERO)

    def _or(self, a: int, b: int) -> int:
        """Return the node of `a or b`, which is 0 or 1. It is 1 where `a` holds, even if `b` is missing."""
        return self.program.apply("where", a, ONE, self.program.apply("!=", b, ZERO))
