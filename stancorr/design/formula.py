"""The terms of a formula in the notation of lme4 and Bambi.

`formulae` scans and parses the text. It is expanded here, by R's rules, in which a term is a set
of variables. A formula can name columns and nothing else: no function is looked up or called.
"""

import re
from collections.abc import Collection, Iterable
from itertools import product
from typing import Any, NamedTuple

Term = tuple[str, ...]  # the variables that are multiplied together

_MOST_TERMS = 1000
_EXAMPLE = "'group * condition + age + (1 + condition | subject)'"
_OPERATORS = {"+", "-", "*", "**", ":", "/", "|", "(", ")", ""}


class Formula(NamedTuple):
    """A parsed formula. Both parts have an intercept, which is not listed."""

    text: str
    fixed: tuple[Term, ...]
    group: str | None
    random: tuple[Term, ...]
    categorical: frozenset[str]  # the names inside C(...)


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    plain = re.fullmatch(r"[^\W\d_][\w.]*", name) and name not in ("True", "False", "None")
    return name if plain else f"`{name}`"


def term_name(term: Term) -> str:
    """Such as "group:condition". A name with a colon of its own is quoted."""
    return ":".join(f"`{name}`" if ":" in name else name for name in term)


def parse(text: str, columns: Collection[str] = ()) -> Formula:
    """Expand a formula into terms. Text that is the name of one of ``columns`` is that column."""
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"the formula must be text, such as 'condition', but is {text!r}")
    if text in columns:
        return Formula(text, ((text,),), None, (), frozenset())
    categorical: set[str] = set()
    try:
        terms = _expand(_tree(text), text, categorical)
    except RecursionError:
        raise _unreadable(text, "it is nested too deeply") from None
    fixed = [term for term, group in terms.values() if group is None]
    random = [term for term, group in terms.values() if group is not None]
    groups = list(dict.fromkeys(group for _, group in terms.values() if group is not None))
    if () not in fixed:
        raise _unreadable(
            text,
            "the intercept is the curve that all trials share, so it cannot be dropped. Leave "
            "out any '0 +' or '- 1', and put a grouping term in brackets",
        )
    if len(groups) > 1 or (groups and len(groups[0]) != 1):
        raise _unreadable(
            text,
            f"it can have one grouping factor, but has {', '.join(map(term_name, groups))}. Group "
            "by the largest independent unit, which is usually the subject",
        )
    group = groups[0][0] if groups else None
    if group is not None and () not in random:
        raise _unreadable(text, f"each {group} needs a curve of its own: add (1 | {quoted(group)})")
    return Formula(text, _distinct(fixed), group, _distinct(random), frozenset(categorical))


def _distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Main effects before interactions."""
    return tuple(sorted(filter(None, terms), key=len))


# Each term with its grouping factor, under a key in which the order of the variables is lost.
_Terms = dict[Any, tuple[Term, Term | None]]


def _collect(terms: Iterable[tuple[Term, Term | None]]) -> _Terms:
    first: _Terms = {}
    for term, group in terms:
        key = frozenset(term), None if group is None else frozenset(group)
        first.setdefault(key, (tuple(dict.fromkeys(term)), group))
    return first


def _expand(node: Any, text: str, categorical: set[str], start: _Terms | None = None) -> _Terms:
    """The terms of a node, added to ``start``, from which it may also remove some."""

    def inner(child: Any, start: _Terms | None = None) -> _Terms:
        return _expand(child, text, categorical, start)

    def plain(child: Any) -> list[Term]:
        found = list(inner(child).values())
        if not found or any(group is not None for _, group in found):
            raise _unreadable(text, "its terms cannot be combined in that way")
        return [term for term, _ in found]

    def crossed(left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > _MOST_TERMS:
            raise _unreadable(text, f"it has over {_MOST_TERMS} terms")
        return [
            term for term, _ in _collect((a + b, None) for a, b in product(left, right)).values()
        ]

    kind, terms, one = type(node).__name__, start or {}, _collect([((), None)])
    sign = node.operator.lexeme if kind in ("Binary", "Unary") else None
    if kind == "Grouping":
        return _collect([*terms.values(), *inner(node.expression).values()])
    if sign in ("+", "-"):
        terms = inner(node.left, terms) if kind == "Binary" else terms
        if sign == "+":
            return inner(node.right, terms)
        if getattr(node.right, "value", None) == 0:
            return terms | one
        removed = inner(node.right)
        return {key: item for key, item in terms.items() if key not in removed}
    if kind == "Literal" and node.value == 0:
        return {key: item for key, item in terms.items() if key not in one}
    if sign == "|":
        new = [
            (term, group)
            for group in plain(node.right)
            for term, _ in inner(node.left, one).values()
        ]
        if not new:
            raise _unreadable(text, "a grouping term is empty")
        return _collect([*terms.values(), *new])
    if kind == "Literal":
        if node.value != 1:
            raise _unreadable(text, f"the number {node.value} is not a term")
        found: list[Term] = [()]
    elif sign == "**":
        power, found = getattr(node.right, "value", 0), plain(node.left)
        if power < 1:
            raise _unreadable(text, "'**' needs a whole number from 1 after it")
        base = found
        for _ in range(power - 1):
            found = crossed(base, found)
        found = [*base, *found]
    elif sign is not None:
        left, right = plain(node.left), plain(node.right)
        found = {
            ":": crossed(left, right),
            "*": [*left, *right, *crossed(left, right)],
            "/": [*left, *crossed([sum(left, ())], right)],
        }[sign]
    elif kind == "Call":
        found = plain(node.args[0])
        categorical.update(found[0])
    else:
        found = [(node.name.lexeme if kind == "Variable" else node.expression.lexeme[1:-1],)]
    return _collect([*terms.values(), *((term, None) for term in found)])


def _tree(text: str) -> Any:
    from formulae.parser import ParseError, Parser
    from formulae.scanner import ScanError, Scanner

    # The scanner never returns from a backtick that is not closed.
    if re.search("[`'\"]", re.sub("`[^`]*`", "", text)):
        raise _unreadable(text, "put a name between two backticks, like `reaction time`")
    spelt = re.sub(r"`[^`]*`|\^", lambda match: "**" if match[0] == "^" else match[0], text)
    try:
        tokens = Scanner(spelt.strip().removeprefix("~")).scan()
        _check_tokens(text, tokens)
        parser = Parser(tokens)
        tree = parser.parse()
        if not parser.at_end():
            raise ParseError(f"{parser.peek().lexeme!r} is unexpected")
    except (ScanError, ParseError) as error:
        cause = str(error).rstrip(".").replace("Don't know how to parse ''", "it ends too soon")
        raise _unreadable(
            text, f"{cause}. Put a name with spaces or symbols in backticks, like `reaction time`"
        ) from None
    except (TypeError, AttributeError, IndexError, RecursionError):
        raise _unreadable(text, "its terms cannot be combined in that way") from None
    return tree


def _check_tokens(text: str, tokens: list[Any]) -> None:
    """Leave only names, C(name), small whole numbers and the operators on terms."""
    names = ("IDENTIFIER", "BQNAME")
    operands = (*names, "NUMBER", "RIGHT_PAREN")
    for place, token in enumerate(tokens):
        if token.kind == "TILDE":
            raise _unreadable(text, "the response is always the correlation: give what follows '~'")
        if token.kind == "NUMBER":
            if not re.fullmatch("[0-9]", token.lexeme):
                raise _unreadable(text, f"the number {token.lexeme} is not a term")
        elif token.kind not in names and token.lexeme not in _OPERATORS:
            raise _unreadable(
                text, f"{token.lexeme!r} has no meaning here. If it is in a name, use backticks"
            )
        elif token.kind == "STAR_STAR" and tokens[place - 1].kind in names:
            raise _unreadable(text, "'**' crosses terms; compute a power as a column of its own")
        elif token.kind == "LEFT_PAREN" and tokens[place - 1].kind in operands:
            function, inside = tokens[place - 1].lexeme, tokens[place + 1 : place + 3]
            kinds = [item.kind for item in inside]
            if function != "C" or kinds[0] not in names or kinds[1] != "RIGHT_PAREN":
                raise _unreadable(
                    text,
                    "the only function is C(name), which makes a factor of a column of numbers. "
                    "Compute anything else as a column of the metadata",
                )


def _unreadable(text: str, cause: str) -> ValueError:
    return ValueError(f"cannot use the formula {text!r}: {cause}. An example is {_EXAMPLE}")
