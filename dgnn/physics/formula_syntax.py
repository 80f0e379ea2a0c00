"""A formula's text as a tree. Where Python's grammar would read something else than people mean, it is refused."""

import ast
import re
import warnings
from functools import lru_cache

# In Python, & and | bind more tightly than a comparison, and ^ is no power.
_SPELLINGS = {r"&&?": " and ", r"\|\|?": " or ", r"\^": "**"}
_CHAINS = ({ast.Lt, ast.LtE}, {ast.Gt, ast.GtE}, {ast.Eq})
_NO_XOR = "has ^, which is a power, between conditions. For one but not both, write (x>0) != (y>0)"


class Ambiguous(Exception):
    """The text can be read in two ways. The message says how to write it."""


def varies(node: ast.AST) -> bool:
    """Whether `node` depends on the position or the time, as `parse("2 * x")` does."""
    return any(isinstance(part, ast.Name) and part.id in ("x", "y", "z", "t") for part in ast.walk(node))


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return True
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _is_condition(left) and _is_condition(right)
        case ast.Call(func=ast.Name(id="where" | "min" | "max" | "minimum" | "maximum"), args=arguments):
            return all(_is_condition(part) or ast.unparse(part) in ("0", "1") for part in arguments)
    return False


class _Checker(ast.NodeVisitor):
    def __init__(self, typed: str, source: str) -> None:
        self._source = source.encode()  # a node's offsets count bytes
        self._has_symbols = bool(re.search(r"[&|]", typed))
        self._has_words = bool(re.search(r"\b(and|or|not)\b", typed))
        self._has_caret = "^" in typed

    def _in_brackets(self, operand: ast.expr) -> bool:
        before, after = self._source[: operand.col_offset], self._source[operand.end_col_offset :]
        return before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")

    def visit_BoolOp(self, node: ast.BoolOp) -> None:
        for part in node.values:
            if self._in_brackets(part):
                continue
            if not _is_condition(part):
                raise Ambiguous(
                    f"joins `{ast.unparse(part)}`, which is no condition, to another. Give each side its own "
                    "comparison, and put the whole in brackets to compute with it, as in 1 + 2*(x>0 & y>0)"
                )
            match part:
                case ast.BoolOp() | ast.UnaryOp(op=ast.Not()) if self._has_symbols and self._has_words:
                    raise Ambiguous("mixes & or | with and, or or not. Use brackets to say which comes first")
                case ast.Compare(left=left, comparators=others) if self._has_symbols:
                    if any(map(_is_condition, (left, *others))):
                        raise Ambiguous(f"may compare more than `{ast.unparse(part)}`. Use brackets to say what")
        self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> None:
        operand = node.operand
        is_plain = _is_condition(operand) and not isinstance(operand, ast.BinOp)
        if isinstance(node.op, ast.Not | ast.Invert) and not (is_plain or self._in_brackets(operand)):
            raise Ambiguous(
                f"negates `{ast.unparse(operand)}`. Put a condition in brackets, as in ~(x>0) or 2*(not x>0)"
            )
        self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> None:
        if self._has_caret and isinstance(node.op, ast.Pow) and _is_condition(node.left) and varies(node.right):
            raise Ambiguous(_NO_XOR)
        self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> None:
        terms, kinds = [node.left, *node.comparators], set(map(type, node.ops))
        match terms[-1]:
            case ast.BinOp(op=ast.Pow(), right=power) if self._has_caret and _is_condition(power):
                raise Ambiguous(_NO_XOR)
        is_range = len(terms) == 2 or any(kinds <= chain for chain in _CHAINS)
        # x>0 * y>0 would be the range x > 0*y > 0. A true range seldom has a variable first and a number last.
        has_two_conditions = any(
            isinstance(term, ast.BinOp) and varies(before) and not self._in_brackets(term)
            for before, term in zip(terms, terms[1:-1])
        ) and (len(terms) > 3 or not varies(terms[-1]))
        if not is_range or has_two_conditions:
            raise Ambiguous(
                f"reads as one chain of comparisons, `{ast.unparse(node)}`. Join conditions with & or |, or put "
                "each in brackets, as in (x>0) * (y>0). Write a range as 0 < (x + y) < 1"
            )
        self.generic_visit(node)


@lru_cache(maxsize=1024)
def parse(text: str) -> ast.expr:
    """The tree of `text`, as in `parse("x>0 & y>0")`. It raises Ambiguous, or what Python's parser raises."""
    source = typed = " ".join(re.sub("#.*", "", text).split())  # a comment ends with its line
    for pattern, spelling in _SPELLINGS.items():
        source = re.sub(pattern, spelling, source)
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(source, mode="eval").body
    _Checker(typed, source).visit(tree)
    return tree
