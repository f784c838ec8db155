"""What a formula means: its response, its terms, and the model that they make.

`_spec/formula_text.py` reads the text. Nothing is evaluated: a call only names a kind of term, and
its keywords are that term's settings, which the term checks as it would any others.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from drbart._drbart.terms import Constant, Forest, Group, Linear
from drbart._drbart.terms.base import KINDS, Term
from drbart._errors import InputError, suggest
from drbart._spec.formula_text import Node, Place, parse

if TYPE_CHECKING:
    from drbart._drbart.model import DRBART

Declared = TypeVar("Declared", bound="DRBART")

MAX_TERMS = 100
"""The most terms in a formula, not counting bare columns. A model checks every pair of terms."""

_TRANSFORMS = {"log": "log", "asinh": "asinh", "arcsinh": "asinh", "logit": "logit"}
_DIRECTIONS = "increasing", "decreasing"
_NEW_COLUMN = "A formula computes nothing. Make this a column of the table, and name that column."
_REMEDIES = {
    **dict.fromkeys(
        ["C", "factor", "as.factor"],
        "Name the column alone. If it holds numbers, list it in the setting 'categorical' too.",
    ),
    **dict.fromkeys(
        ["s", "te", "t2", "bs", "ns", "poly", "gp", "hsgp"],
        "For a smooth function of a column x, write forest(x, soft=True).",
    ),
    "mo": "For a monotone function of a column x, write forest(x, increasing=x).",
}
"""What to write in place of the functions that other packages have."""


class _Summand(NamedTuple):
    """A term, with the sum that it belongs to and the place where it was written."""

    role: str
    term: Term
    place: Place
    bare: bool
    """Whether it is a bare column. All those of one sum become one `Linear`."""


def declare(
    family: type[Declared], formula: object, scale: object, settings: dict[str, Any]
) -> Declared:
    """The model of `DRBART.from_formula`."""
    if not isinstance(formula, str):
        raise InputError(
            f"A formula is text, such as 'y ~ forest(x)', and this is a {type(formula).__name__}. "
            "Put it in quotes."
        )
    for name in {"response", "location"} & set(settings):
        raise InputError(f"The formula gives the response and the location. Leave out {name!r}.")
    left, right = parse(formula, "the formula")
    if left is None:
        raise right.place._replace(start=0, end=formula.index("~") + 1).mistake(
            "There is no response. Name its column before the ~, as in 'y ~ forest(x)'."
        )
    settings = settings | _response(left, settings.get("transform"))
    summands = _summands("location", right)
    if isinstance(scale, str) and scale not in KINDS:
        summands += _summands("scale", _parse_scale(scale))
    elif scale is not None:
        settings["scale"] = scale
    forests = [own.term for own in summands if isinstance(own.term, Forest)]
    only_named = all(forest.covariates is not None for forest in forests)
    if only_named and settings.get("covariates") is not None:
        raise InputError(
            "The formula names every column that the model uses. Leave out 'covariates', or add "
            "forest() to the formula, which then stands for them."
        )
    try:
        return _model(family, summands, settings, only_named)
    except InputError as error:
        place = _cause(str(error), family, summands, settings, only_named)
        raise error if place is None else place.mistake(str(error)) from None


# The model


def _model(
    family: type[Declared], summands: Sequence[_Summand], settings: dict[str, Any], only_named: bool
) -> Declared:
    """With `only_named`, the covariates are the columns of the forests, then of the other terms."""
    roles = dict.fromkeys(own.role for own in summands)
    sums = {role: _added([own for own in summands if own.role == role]) for role in roles}
    settings = settings | sums
    model = family(**settings)
    if not only_named:
        return model
    forests = model._forests("location", "scale", "tilt")
    named = [name for forest in forests for name in forest.covariates or ()]
    return model._replace(covariates=tuple(dict.fromkeys([*named, *model._term_columns()])))


def _added(summands: list[_Summand]) -> list[Term]:
    """The terms of one sum. Its bare columns make one `Linear`, where the first of them stands."""
    terms = [own.term for own in summands if not own.bare]
    if columns := [name for own in summands if own.bare for name in own.term._columns()]:
        terms.insert([own.bare for own in summands].index(True), Linear(columns))
    return terms


def _cause(
    message: str,
    family: type["DRBART"],
    summands: list[_Summand],
    settings: dict[str, Any],
    only_named: bool,
) -> Place | None:
    """The place of the term that brings on a model's error, or None if a setting is at fault.

    It is the last term of the shortest start of the formulas that gives the same error.
    """
    # A start of the formula may lack the columns that this setting names.
    settings = settings | {"categorical": None}

    def fails(count: int) -> bool:
        try:
            _model(family, summands[:count], settings, only_named)
        except InputError as error:
            return str(error) == message
        return False

    if fails(0) or not fails(len(summands)):
        return None
    return summands[bisect_left(range(1, len(summands)), True, key=fails)].place


# The two sides of a formula


def _response(node: Node, transform: object) -> dict[str, str]:
    """The settings that the left side gives. `transform` is the one that was given beside it."""
    if node.kind == "name":
        return {"response": _column(node)}
    own = _TRANSFORMS.get(node.value.removeprefix("np.")) if node.kind == "call" else None
    if own is None or [part.kind for part in node.parts] != ["name"]:
        raise node.place.mistake(
            "The response is one column, alone or within log(), asinh() or logit(). Make any "
            "other a column of the table. Censoring, weights and bounds are settings of the model."
        )
    if transform not in (None, own):
        raise node.place.mistake(f"The setting 'transform' is {transform!r} too. Keep one of them.")
    return {"response": _column(node.parts[0]), "transform": own}


def _parse_scale(formula: str) -> Node:
    left, right = parse(formula, "the scale's formula")
    if left is not None:
        raise left.place.mistake(
            "The scale's formula has nothing before its ~, and its terms add up to the log "
            "variance. Remove this."
        )
    return right


def _summands(role: str, side: Node) -> list[_Summand]:
    """The terms of a right side. Every sum has an intercept, so a 1 matters only if it is alone."""
    summands, count = [], 0
    for node in _without_intercept(side):
        bare = node.kind == "name"
        for term in _terms(node):
            summands.append(_Summand(role, term, node.place, bare))
            if (count := count + (not bare)) > MAX_TERMS:
                raise node.place.mistake(
                    f"A formula has at most {MAX_TERMS} terms beside its bare columns. Use fewer."
                )
    intercept = Constant() if role == "scale" else Forest(covariates=())
    return summands or [_Summand(role, intercept, side.place, False)]


def _without_intercept(side: Node) -> Iterator[Node]:
    """The summands of a right side or of a group's effects, other than 1."""
    for node in side.operands("+"):
        if _is_number(node, 0) or (node.kind == "minus" and _is_number(node.parts[0], 1)):
            raise node.place.mistake(
                "Every sum and every group has an intercept, which cannot be removed. Leave this "
                "out."
            )
        if node.kind == "minus":
            raise node.place.mistake(
                "Terms can only be added. To leave a column out, name the others, as in "
                "forest(x1, x2). If the - is part of a column's name, put that name in backticks."
            )
        if not _is_number(node, 1):
            yield node


# The terms


def _terms(node: Node) -> Iterator[Term]:
    """The terms of one summand. Only nested or crossed groups give more than one."""
    match node.kind:
        case "name":
            yield _built(Linear, node, {"columns": _column(node)})
        case "|":
            yield from _groups(node, node, {})
        case "call":
            yield from _called(node)
        case ":":
            yield from _called(_forest_by(node))
        case "*" | "/" | "**":
            raise node.place.mistake(
                f"There is no term for {node.kind!r}. Write forest(a, b) to let columns interact, "
                "or forest(x) + a:forest(x) for an effect of a that varies with x. For a product, "
                "a ratio or a power, make a new column in the table."
            )
        case "keyword":
            raise node.place.mistake(
                "A setting belongs within a term, as in forest(x, trees=50). Move it there."
            )
        case "literal":
            raise node.place.mistake(
                "This is not a term. If it is the name of a column, put it in backticks."
            )
        case _:
            raise node.place.mistake(_NEW_COLUMN)


def _forest_by(node: Node) -> Node:
    """a:forest(x), or forest(x):a, as the call forest(x, by=a)."""
    operands = node.operands(":")
    forests = [own for own in operands if (own.kind, own.value) == ("call", "forest")]
    if len(operands) != 2 or len(forests) != 1:
        raise node.place.mistake(
            "A colon joins one column and one forest, as in treated:forest(x). Write forest(a, b) "
            "to let columns interact, or make their product a column of the table."
        )
    column = operands[operands[0] is forests[0]]
    by = Node("keyword", column.place, "by", (column,))
    return replace(forests[0], place=node.place, parts=(*forests[0].parts, by))


def _called(call: Node) -> Iterator[Term]:
    """The terms of a call such as forest(x, trees=50)."""
    if call.value not in KINDS:
        hint = suggest(call.value, KINDS, "terms")
        remedy = _REMEDIES.get(call.value, hint if hint.endswith("?") else f"{_NEW_COLUMN} {hint}")
        raise call.place.mistake(f"There is no term {call.value}(). {remedy}")
    kind = KINDS[call.value]
    keywords = _keywords(call, kind)
    unnamed = [part for part in call.parts if part.kind != "keyword"]
    if kind is Group and [part.kind for part in unnamed] == ["|"]:
        yield from _groups(call, unnamed[0], keywords)
        return
    columns = [name for part in unnamed for name in _columns(part)]
    if kind is Forest:
        settings = _forest_settings(columns, keywords)
    elif columns and kind._unnamed is None:
        raise unnamed[0].place.mistake(f"{call.value}() takes only named settings. Remove this.")
    elif not columns and kind._unnamed is not None:
        raise call.place.mistake(f"This names no column. Give one, as in {call.value}(x).")
    else:
        settings = {name: _value(keyword.parts[0]) for name, keyword in keywords.items()}
        if kind._unnamed is not None:
            settings[kind._unnamed] = columns[0] if len(columns) == 1 else columns
    yield _built(kind, call, settings)


def _keywords(call: Node, kind: type[Term]) -> dict[str, Node]:
    """A call's named arguments, each of which is a setting of its term."""
    columns = "covariates" if kind is Forest else kind._unnamed
    known = [name for name in kind.model_fields if name not in ("kind", "monotone", columns)]
    known += _DIRECTIONS * (kind is Forest)
    keywords: dict[str, Node] = {}
    for keyword in (part for part in call.parts if part.kind == "keyword"):
        if (name := keyword.value) in keywords:
            raise keyword.place.mistake(f"This term has {name!r} already. Give it once.")
        if name not in known:
            remedy = suggest(name, known, "settings") if known else "Remove it."
            if name == columns:
                remedy = f"Give the columns without a name, as in {call.value}(x)."
            if name == "monotone":
                remedy = "Write forest(age, increasing=age), or decreasing=age."
            raise keyword.place.mistake(f"{call.value}() has no setting {name!r}. {remedy}")
        keywords[name] = keyword
    return keywords


def _forest_settings(columns: list[str], keywords: dict[str, Node]) -> dict[str, Any]:
    settings: dict[str, Any] = {"covariates": columns or None}
    for name, keyword in keywords.items():
        if name not in _DIRECTIONS:
            settings[name] = (_column if name == "by" else _value)(keyword.parts[0])
            continue
        for column in _columns(keyword.parts[0]):
            if settings.setdefault("monotone", {}).setdefault(column, name) != name:
                raise keyword.place.mistake(f"{column!r} has both directions. Choose one.")
    return settings


def _groups(whole: Node, bar: Node, keywords: dict[str, Node]) -> Iterator[Term]:
    """The terms of `effects | factors`. `whole` is that, or the call of group() that holds it."""
    if len(bar.parts) > 2:
        raise bar.place.mistake("A group's term has one |. Write it as in (1 + age | school).")
    if "slopes" in keywords:
        raise keywords["slopes"].place.mistake("The slopes stand before the |. Move these there.")
    slopes = [_column(node) for node in _without_intercept(bar.parts[0])]
    settings = {name: _value(keyword.parts[0]) for name, keyword in keywords.items()}
    for crossed in bar.parts[1].operands("+"):
        columns: list[str] = []
        for nested in crossed.operands("/"):
            columns += map(_column, nested.operands(":"))
            yield _built(Group, whole, {"column": columns, "slopes": slopes, **settings})


def _built(kind: type[Term], node: Node, settings: dict[str, Any]) -> Term:
    """The term. If it refuses its settings, the error points at the keyword that it names."""
    try:
        return kind(**settings)
    except InputError as error:
        keywords = (part for part in node.parts if part.kind == "keyword")
        named = next((own for own in keywords if repr(own.value) in str(error)), node)
        raise named.place.mistake(str(error)) from None


# Columns and values


def _column(node: Node) -> str:
    if node.kind not in ("name", "literal"):
        remedy = _REMEDIES.get(node.value, _NEW_COLUMN) if node.kind == "call" else _NEW_COLUMN
        raise node.place.mistake(f"Only the name of a column can stand here. {remedy}")
    if not isinstance(node.value, str) or not node.value:
        raise node.place.mistake(
            "Only the name of a column can stand here. Give one, in backticks if it is unusual."
        )
    return node.value


def _columns(node: Node) -> list[str]:
    """One column, or several that are joined by +."""
    return [_column(operand) for operand in node.operands("+")]


def _value(node: Node) -> Any:
    """A setting. A name or a prior is passed on as text, as it would be from a model file."""
    if node.kind in ("name", "literal"):
        return node.value
    if node.kind == "minus" and type(node.parts[0].value) in (int, float):
        return -node.parts[0].value
    if node.kind == "call" and "." not in node.value:
        return node.place.text
    if node.kind == "+" and node.parts[0].kind == "name":
        return _columns(node)
    raise node.place.mistake(
        "A formula computes nothing. Give a plain number, True or False, a column, or a prior "
        "such as Normal(0, 2), with no module before its name."
    )


def _is_number(node: Node, number: int) -> bool:
    return node.kind == "literal" and type(node.value) is not bool and node.value == number
