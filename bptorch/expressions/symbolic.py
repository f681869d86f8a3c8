"""SymPy expressions as formulas. SymPy is never imported here: whoever has one has imported it."""

import sys
from typing import Any

from bptorch.errors import ProblemError, brief
from bptorch.expressions.vocabulary import READ_AT, usual_name

_JOINED = {"Add": " + ", "Mul": " * ", "And": " & ", "Or": " | "}
_NAMED = {"Exp1": "exp(1)", "Pi": "pi", "BooleanTrue": "1", "BooleanFalse": "0"}


def is_symbolic(source: Any) -> bool:
    """Whether it is a SymPy expression or matrix."""
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(source, sympy.Basic | sympy.MatrixBase)


def as_formula(source: Any) -> Any:
    """The text of a SymPy expression, whose symbols keep their names. All else is passed on."""
    return _text(source) if is_symbolic(source) else source


def _text(node: Any) -> str:
    kind = type(node).__name__
    if getattr(node, "is_Matrix", False):
        return str(node.name) if kind == "MatrixSymbol" else _matrix(node)
    if kind == "MatrixElement":
        matrix, row, column = node.args
        return f"{_text(matrix)}[{_text(row)}]" + f"[{_text(column)}]" * (matrix.shape[1] != 1)
    if node.is_Symbol or kind == "IndexedBase":
        return str(node.name)
    if node.is_Rational:
        return f"({node.p})" if node.q == 1 else f"({node.p} / {node.q})"
    if kind in _NAMED:
        return _NAMED[kind]
    if node.is_Number or node.is_NumberSymbol:
        return _number(node)
    if kind in ("Sum", "Product", "Integral", "Derivative") and node.doit() != node:
        return _text(node.doit())
    if kind == "Derivative":
        return _derivative(node)
    if kind == "Piecewise":
        return _piecewise(node.args)
    if _is_unknown(node):
        return _unknown(node)
    return _operation(node, [_text(arg) for arg in node.args])


def _operation(node: Any, args: list[str]) -> str:
    kind = type(node).__name__
    if kind in _JOINED:
        return f"({_JOINED[kind].join(args)})"
    if kind == "Pow":
        return f"sqrt({args[0]})" if args[1] == "(1 / 2)" else f"({args[0]} ^ {args[1]})"
    if kind == "Indexed":
        return args[0] + "".join(f"[{index}]" for index in args[1:])
    if kind == "Not":
        return f"({args[0]} == 0)"
    if node.is_Relational:
        return f"({args[0]} {node.rel_op} {args[1]})"
    if name := usual_name(kind):
        return f"{name}({', '.join(args)})"
    raise ProblemError(f"A formula has no {kind}, as in {brief(node)}. Use a torch callable.")


def _number(node: Any) -> str:
    if not node.is_finite:
        return f"{float(node)}"  # which only the side of a domain may be
    return f"({float(node)!r})"


def _matrix(node: Any) -> str:
    if hasattr(node, "as_explicit"):  # a sum or a product of symbols for matrices
        if not all(size.is_Integer for size in map(sys.modules["sympy"].S, node.shape)):
            raise ProblemError(f"The matrix {brief(node)} needs a size. Give it whole numbers.")
        node = node.as_explicit()
    rows = [f"[{', '.join(map(_text, row))}]" for row in node.tolist()]
    return f"[{', '.join(map(_text, node))}]" if node.cols == 1 else f"[{', '.join(rows)}]"


def _piecewise(pieces: Any) -> str:
    *conditional, (last, otherwise) = pieces
    if _text(otherwise) != "1":
        raise ProblemError("A Piecewise needs a value everywhere. End it with (value, True).")
    text = _text(last)
    for value, condition in reversed(conditional):
        text = f"where({_text(condition)}, {_text(value)}, {text})"
    return text


def _is_unknown(node: Any) -> bool:
    """Whether the node is a call of an undefined function, such as `u(t, x)`."""
    return isinstance(node, sys.modules["sympy"].core.function.AppliedUndef)


def _unknown(call: Any, prefix: str = "") -> str:
    """`u(t, x)` as `u`. Only the problem knows what its arguments mean, and so checks them."""
    names = ("Indexed", "MatrixElement", "MatrixSymbol")
    if not all(arg.is_Symbol or type(arg).__name__ in names for arg in call.args):
        raise ProblemError(f"An unknown can be read only at (t, x), and not as {brief(call)}.")
    return f"{READ_AT}({', '.join([f'{prefix}{call.name}', *map(_text, call.args)])})"


def _derivative(node: Any) -> str:
    """The derivative of `u(t, x)` in `x` as `Du`, and in `x[i]` as `Du[i]`."""
    variable = _text(node.variables[0])
    if len(node.variables) > 1 or variable.partition("[")[0] != "x":
        raise ProblemError(
            f"f may read only first derivatives in x, and not {brief(node)}. Second ones belong "
            "to the diffusion."
        )
    gradient = _unknown(node.expr, "D") if _is_unknown(node.expr) else f"D{_text(node.expr)}"
    return gradient + variable[1:]
