"""The text of a formula as a tree, whose every node knows its place in that text.

The scanner and the parser are those of `formulae`, which Bambi uses. Its evaluator is never called.
This file adds what they lack: places, limits, numbers such as 1e-3, a formula that begins with ~,
and a check that the whole text was read.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner
from formulae.token import Token

from drbart._errors import InputError

# Limits on a formula, so that a wrong or malicious one cannot exhaust time or the stack.
MAX_LENGTH = 10_000
MAX_DEPTH = 20

_CONTEXT = 40
"""An error shows this many characters on each side of the mistake, and marks at most as many."""

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_BACKTICKS = "If it is part of a column's name, put that name in backticks, as in `net pay`."
_TOO_DEEP = f"This is nested more than {MAX_DEPTH} deep. Simplify it."
_REFUSED_SYMBOLS = {
    ".": "A dot does not stand for the other columns here. Write forest() for a forest of them.",
    "[": "A formula has no lists or levels in square brackets. Join several columns with +, as in "
    "increasing=age + dose, and make an indicator a column of the table.",
    "{": "A formula has no braces, and computes nothing. Make a new column in the table, or for a "
    "monotone forest write forest(age, increasing=age).",
    "||": "A group's intercept and slopes always have correlations, which are learned. Write a "
    "single |.",
}


class Place(NamedTuple):
    """A stretch of a formula's text."""

    formula: str
    title: str
    """What an error calls the formula."""
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.end]

    def through(self, last: "Place") -> "Place":
        return self._replace(end=last.end)

    def mistake(self, message: str) -> InputError:
        """An error with this message, followed by the formula with this stretch marked."""
        first, end = max(self.start - _CONTEXT, 0), min(self.end, self.start + _CONTEXT)
        before = "..." * (first > 0) + _on_one_line(self.formula[first : self.start])
        marked = _on_one_line(self.formula[self.start : end])
        after = _on_one_line(self.formula[end : end + _CONTEXT])
        after += "..." * (end + _CONTEXT < len(self.formula))
        return InputError(
            f"In {self.title}, at character {self.start + 1}: {message}\n"
            f"    {before}{marked}{after}\n"
            f"    {' ' * _width(before)}{'^' * max(_width(marked), 1)}"
        )


@dataclass(frozen=True)
class Node:
    """One piece of a formula. Parentheses that only group leave no node of their own.

    | kind | value | parts |
    | --- | --- | --- |
    | "name" | The name, without any backticks. | |
    | "literal" | A number, a string, True, False or None. | |
    | "call" | The function's name. | Its arguments. |
    | "keyword" | The argument's name. | Its value. |
    | "minus" | | What is negated or subtracted. So a - b is the sum of a and minus b. |
    | an operator, such as "+" | | All its operands: three for a + b + c. |
    """

    kind: str
    place: Place = field(repr=False)
    value: Any = None
    parts: tuple["Node", ...] = ()

    def operands(self, operator: str) -> list["Node"]:
        """What this node joins with an operator, whatever the parentheses, or else itself alone."""
        if self.kind != operator:
            return [self]
        return [operand for part in self.parts for operand in part.operands(operator)]


class _Word(NamedTuple):
    """One of the scanner's tokens, with its place."""

    token: Any
    place: Place


def parse(formula: str, title: str) -> tuple[Node | None, Node]:
    """What stands on each side of a formula's ~. The left side is None if it is empty."""
    whole = Place(formula, title, 0, len(formula))
    if len(formula) > MAX_LENGTH:
        raise whole._replace(start=MAX_LENGTH).mistake(
            f"A formula has at most {MAX_LENGTH:,} characters. Write forest() for all the other "
            "columns, or give the terms as objects."
        )
    words = list(_scan(whole))
    _check_symbols(words)
    tildes = [position for position, word in enumerate(words) if word.place.text == "~"]
    if not tildes:
        raise whole.mistake(
            "There is no ~. Write a model as 'y ~ forest(x)', and its scale as '~ forest(x)'."
        )
    if len(tildes) > 1:
        raise words[tildes[1]].place.mistake(
            "A formula has only one ~. Give the formula of the scale apart, as the setting 'scale'."
        )
    left, tilde, right = words[: tildes[0]], words[tildes[0]], words[tildes[0] + 1 :]
    end = whole._replace(start=len(formula.rstrip()))
    response, terms = _parse_side(left, tilde.place) if left else None, _parse_side(right, end)
    # Without parentheses, x + 1 | g would make x a slope of the group.
    if terms.kind == "|" and terms.place.start == right[0].place.start:
        raise terms.place.mistake("A group's term needs parentheses. Write it as in (1 | school).")
    return response, terms


def _scan(whole: Place) -> Iterator[_Word]:
    """The scanner is driven one token at a time, since its tokens do not record their places."""
    scanner = Scanner(whole.formula + " ")  # It refuses an empty text.
    while (start := scanner.current) < whole.end:
        scanner.start, first = start, whole._replace(start=start, end=start + 1)
        if first.text.isspace():  # It would refuse a no-break space.
            scanner.advance()
            continue
        if number := _NUMBER.match(whole.formula, start):
            scanner.current = number.end()
            is_whole = number[0].isdigit() and len(number[0]) < 20
            scanner.add_token("NUMBER", int(number[0]) if is_whole else float(number[0]))
        else:
            _scan_token(scanner, first)
        yield _Word(scanner.tokens[-1], first._replace(end=scanner.current))


def _scan_token(scanner: Any, first: Place) -> None:
    """Read the token that begins with the character at `first`."""
    unclosed = f"This {first.text} is not closed. Add another, with no other quote between them."
    try:
        scanner.scan_token()
    # It runs off the end after a lone backtick, and fails to convert a digit such as ².
    except (ScanError, IndexError, ValueError):
        if first.text in "`'\"":
            raise first.mistake(unclosed) from None
        raise first.mistake(f"A formula cannot have {first.text!r}. {_BACKTICKS}") from None
    # It ends a string at a quote of either kind.
    if first.text in "'\"" and not scanner.tokens[-1].lexeme.endswith(first.text):
        raise first.mistake(unclosed)


def _check_symbols(words: list[_Word]) -> None:
    """Refuse symbols that have no use here, and whatever would make the parser recurse too far."""
    opened: list[Place] = []
    for _, place in words:
        if place.text in _REFUSED_SYMBOLS:
            raise place.mistake(_REFUSED_SYMBOLS[place.text])
        if place.text == "(":
            opened.append(place)
            if len(opened) > MAX_DEPTH:
                raise place.mistake(_TOO_DEEP)
        elif place.text == ")":
            if not opened:
                raise place.mistake("This ) closes nothing. Remove it, or add a ( before it.")
            opened.pop()
        elif place.text == "~" and opened:
            break
    if opened:
        raise opened[-1].mistake("This ( is not closed. Add a ) after what it holds.")
    for (_, first), (_, second) in pairwise(words):
        if first.text == second.text == "|":
            raise first.through(second).mistake(_REFUSED_SYMBOLS["||"])
        if {first.text, second.text} <= {"+", "-"}:
            raise first.through(second).mistake("There are two signs in a row. Remove one.")


def _parse_side(words: list[_Word], end: Place) -> Node:
    """The tree of one side of the ~. `end` is the place just after its last word."""
    parser = Parser([*(word.token for word in words), Token("EOF", "")])
    try:
        tree = parser.parse()
    except ParseError:
        tree = None
    # The parser stops without complaint at the first token that it cannot use.
    if parser.current < len(words):
        place = words[parser.current].place
        raise place.mistake(
            f"{place.text[:_CONTEXT]!r} cannot stand here. Look for a missing term, + or comma. "
            + _BACKTICKS
        )
    if tree is None:
        raise end.mistake("Something is missing here. Add a term, such as a column or forest().")
    return _Placer(words).node(tree, 0)


class _Placer:
    """Turns the parser's tree into `Node`s, by walking it in step with the words that it is of."""

    def __init__(self, words: list[_Word]) -> None:
        self._places, self._passed = [word.place for word in words], 0

    def node(self, tree: Any, depth: int) -> Node:
        first = self._places[self._passed]
        if depth > MAX_DEPTH:
            raise first.mistake(_TOO_DEEP)
        match tree:
            case expr.Binary():
                return self._chain(tree, depth)
            case expr.Grouping():
                self._pass()
                inner = self.node(tree.expression, depth + 1)
                self._pass()
                return inner
            case expr.Unary():
                self._pass()
                inner = self.node(tree.right, depth + 1)
                return (
                    inner
                    if first.text == "+"
                    else Node("minus", self._since(first), None, (inner,))
                )
            case expr.Assign():
                self._pass(2)
                value = self.node(tree.value, depth + 1)
                return Node("keyword", self._since(first), first.text, (value,))
            case expr.Call():
                return self._call(tree, depth)
        self._pass()
        if isinstance(tree, expr.Literal):
            return Node("literal", first, tree.value)
        return Node("name", first, first.text.strip("`"))

    def _call(self, tree: Any, depth: int) -> Node:
        first = self._places[self._passed]
        self.node(tree.callee, depth + 1)
        if not isinstance(tree.callee, expr.Variable):
            raise self._places[self._passed].mistake("This ( follows a term. Put a + between them.")
        arguments = []
        for argument in tree.args:
            self._pass()  # the opening parenthesis, or a comma
            arguments.append(self.node(argument, depth + 1))
        self._pass(1 if arguments else 2)
        return Node("call", self._since(first), first.text, tuple(arguments))

    def _chain(self, tree: Any, depth: int) -> Node:
        """The parser nests a sum as deeply as it is long, so this follows it in a loop."""
        first, kind, later = self._places[self._passed], _operator(tree), []
        while isinstance(tree, expr.Binary) and _operator(tree) == kind:
            later.append(tree.right)
            tree = tree.left
        parts = [self.node(tree, depth + 1)]
        for operand in reversed(later):
            sign = self._places[self._passed]
            self._pass()
            part = self.node(operand, depth + 1)
            parts.append(
                Node("minus", self._since(sign), None, (part,)) if sign.text == "-" else part
            )
        return Node(kind, self._since(first), None, tuple(parts))

    def _pass(self, words: int = 1) -> None:
        self._passed += words

    def _since(self, first: Place) -> Place:
        return first.through(self._places[self._passed - 1])


def _operator(binary: Any) -> str:
    return "+" if binary.operator.lexeme == "-" else binary.operator.lexeme


def _on_one_line(text: str) -> str:
    return "".join(own if own.isprintable() else " " if own.isspace() else "?" for own in text)


def _width(text: str) -> int:
    """How many columns of a terminal the text fills. A Chinese character fills two."""
    visible = [own for own in text if not unicodedata.combining(own)]
    return sum(1 + (unicodedata.east_asian_width(own) in "WF") for own in visible)
