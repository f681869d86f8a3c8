"""The grammar of formulas: text to a tree of plain tuples. Nothing here evaluates anything."""

import re
import unicodedata
from typing import Any, NamedTuple

from bptorch.errors import ProblemError, brief
from bptorch.expressions.operations import COMPARISONS

MAX_LENGTH = 20_000  # characters; bounds the time that parsing takes
MAX_NESTING = 50  # keeps the parser within Python's limit on recursion

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|\.[*/^]|&&|\|\||\S))"
)
_TYPESET = str.maketrans({
    "−": "-", "–": "-", "‐": "-", "‑": "-",
    "×": "*", "·": "*", "⋅": "*", "∗": "*",
    "÷": "/", "∕": "/", "⁄": "/",
    "≤": "<=", "≥": ">=", "≠": "!=",
    "π": "pi", "∇": "D",
    "\u200b": "", "\ufeff": "",
})  # fmt: skip
_SAME = {".*": "*", "./": "/", ".^": "^", "**": "^", "&&": "&", "||": "|"}
_EXPONENT = re.compile(r"[dDeE][+-]?[0-9]")  # after a number, as in Fortran's 1d-3, or in 1 e-3


class Node(NamedTuple):
    """One node of a syntax tree.

    `kind` is number, name, call, list, index, slice, power, negate or chain. A chain is a run of
    operators of one precedence, such as `a - b + c`: `value` lists the operators, `children` the
    operands. A slice's `value` tells which of its three numbers follow the vector in `children`.
    """

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()


def normalise(text: str) -> str:
    """Text pasted from a paper in plain characters: `u² − 1` becomes `u^(2) - 1`."""
    text = re.sub("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"^({power[0]})", text)
    # NFKC alone would make `2ˣ` a product, `1½` eleven halves, and `u^½` half of `u`.
    for sign in re.findall(r"(?<=[0-9)\]])\w", text):
        if unicodedata.decomposition(sign).startswith("<super>"):
            raise ProblemError(f"Cannot read the raised {sign!r}. Write powers with ^, as in 2^x.")
    text = re.sub("([0-9.]+)([¼-¾⅐-⅞])", r"(\1+\2)", text)
    text = re.sub("[¼-¾⅐-⅞]", r"(\g<0>)", text)
    return unicodedata.normalize("NFKC", text).translate(_TYPESET)


def parse(text: str) -> Node:
    """The tree of a formula. From loose to tight: `|`, `&`, comparisons, `+ -`, `* /`, powers."""
    if len(text) > MAX_LENGTH:
        raise ProblemError(
            f"A formula may have {MAX_LENGTH} characters at most. Use a callable instead."
        )
    parser = _Parser(normalise(text))
    tree = parser.expression()
    parser.expect("")
    return tree


class _Parser:
    """Recursive descent over tokens `(kind, text, column)`. The last token has an empty text."""

    LEVELS = (("|",), ("&",), tuple(COMPARISONS), ("+", "-"), ("*", "/"))

    def __init__(self, text: str) -> None:
        matches = _TOKEN.finditer(text.rstrip())
        found = ((m.lastgroup, m[0].strip(), m.end() - len(m[0].strip())) for m in matches)
        self.tokens = [(kind, _SAME.get(word, word), column) for kind, word, column in found]
        self.text = text
        self.tokens.append((None, "", len(text)))
        self.at = 0  # the index of the next token
        self.depth = 0
        self.open_ended = -1  # the index of the token after the latest exponent or bare root

    def take(self, *symbols: str) -> str | None:
        """Consume and return the next token, if it is one of `symbols`."""
        text = self.tokens[self.at][1]
        if text not in symbols:
            return None
        self.at += 1
        return text

    def expect(self, symbol: str) -> None:
        if self.take(symbol) is None:
            raise self.unexpected(repr(symbol) if symbol else "an operator")

    def unexpected(self, wanted: str) -> ProblemError:
        kind, text, column = self.tokens[self.at]
        hint = ""
        if kind in ("number", "name") or text == "(":
            hint = " Write products with *, as in 2 * u."
        elif text == ",":
            hint = " Write decimals with a point, as in 0.5."
        found = brief(text) if text else "the end"
        return ProblemError(f"Expected {wanted} but found {found} at character {column + 1}.{hint}")

    def expression(self, level: int = 0) -> Node:
        if level == len(self.LEVELS):
            return self.signed()
        operands = [self.expression(level + 1)]
        operators: list[str] = []
        while symbol := self.take(*self.LEVELS[level]) or self.juxtaposed(level, operators):
            operators.append(symbol)
            operands.append(self.expression(level + 1))
        return Node("chain", operators, tuple(operands)) if operators else operands[0]

    def juxtaposed(self, level: int, operators: list[str]) -> str | None:
        """The `*` that is left out in `2u` or `(1 - u)(1 + u)`, if it can have only one meaning."""
        (last_kind, last, _), (kind, text, column) = self.tokens[self.at - 1 : self.at + 1]
        may_end, may_begin = (
            last_kind == "number" or last == ")",
            kind == "name" or text in ("(", "√"),
        )
        if "*" not in self.LEVELS[level] or not (may_end and may_begin):
            return None
        if last_kind == "number" and _EXPONENT.match(self.text, column):
            raise ProblemError(
                f"The {text} at character {column + 1} is unclear. Write 1e-3, or 1 * {text} - 3."
            )
        if operators[-1:] == ["/"] or self.open_ended == self.at:
            raise ProblemError(
                f"The product at character {column + 1} can be read in two ways. Write it with * "
                "and parentheses, as in 1 / (2 * u) or (x^2) * u."
            )
        return "*"

    def signed(self) -> Node:
        outer = self.depth
        self.descend()
        if sign := self.take("-", "+"):
            result = Node("negate", None, (self.signed(),)) if sign == "-" else self.signed()
        else:
            result = self.root() if self.take("√") else self.indexed()
            if self.take("^"):
                result = Node("power", None, (result, self.signed()))
                self.open_ended = self.at
        self.depth = outer
        return result

    def root(self) -> Node:
        """`√x`. Without parentheses nothing may follow that could be under the root too."""
        is_enclosed = self.tokens[self.at][1] == "("
        result = Node("call", "sqrt", (self.atom() if is_enclosed else self.indexed(),))
        if is_enclosed:
            return self.indexed(result)
        if self.take("^"):
            raise ProblemError("A power after √ can be read in two ways. Write √(x^2) or √(x)^2.")
        self.open_ended = self.at
        return result

    def indexed(self, result: Node | None = None) -> Node:
        """An atom with its indices, slices, or arguments in brackets as in `Sin[x]`."""
        result = result or self.atom()
        while self.take("["):
            self.descend()
            bounds = [self.bound()]
            while len(bounds) < 3 and self.take(":"):
                bounds.append(self.bound())
            given = [bound for bound in bounds if bound]
            if len(bounds) > 1:
                result = Node("slice", [bool(bound) for bound in bounds], (result, *given))
            elif not given:
                raise self.unexpected("a number, a name or '('")
            else:
                while self.take(","):
                    given.append(self.expression())
                result = Node("index", None, (result, *given))
            self.expect("]")
        return result

    def bound(self) -> Node | None:
        return None if self.tokens[self.at][1] in (":", "]") else self.expression()

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ProblemError(
                f"A formula may be nested {MAX_NESTING} deep at most. Move parts to params."
            )

    def atom(self) -> Node:
        kind, text, _ = self.tokens[self.at]
        if self.take("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.take("["):
            return Node("list", None, self.items("]"))
        if kind not in ("number", "name"):
            raise self.unexpected("a number, a name or '('")
        self.at += 1
        if kind == "number":
            return Node("number", float(text))
        return Node("call", text, self.items(")")) if self.take("(") else Node("name", text)

    def items(self, closing: str) -> tuple[Node, ...]:
        items = [self.expression()]
        while self.take(","):
            items.append(self.expression())
        self.expect(closing)
        return tuple(items)
