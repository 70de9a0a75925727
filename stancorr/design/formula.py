"""The terms of a formula in the notation of lme4 and Bambi.

`formulae` scans, parses and expands the text. Its evaluation step is never used, so a formula
can name columns and nothing else: no function is looked up or called.
"""

import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

Term = tuple[str, ...]  # the variables that are multiplied together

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
    model = _describe(text)
    categorical: set[str] = set()

    def variables(term: Any) -> Term:
        names = []
        for part in getattr(term, "components", ()):  # An intercept has none.
            if hasattr(part, "call"):
                names.append(part.call.args[0].name)
                categorical.add(names[-1])
            elif isinstance(part.name, str):
                names.append(part.name)
            else:
                raise _unreadable(text, f"the number {part.name} is not a term")
        return tuple(dict.fromkeys(names))

    fixed = [variables(term) for term in model.common_terms]
    random = [variables(term.expr) for term in model.group_terms]
    groups = list(dict.fromkeys(variables(term.factor) for term in model.group_terms))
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
    """Main effects before interactions, with a:b and b:a as one term."""
    first: dict[frozenset[str], Term] = {}
    for term in sorted(filter(None, terms), key=len):
        first.setdefault(frozenset(term), term)
    return tuple(first.values())


def _describe(text: str) -> Any:
    from formulae.parser import ParseError, Parser
    from formulae.resolver import Resolver, ResolverError
    from formulae.scanner import ScanError, Scanner
    from formulae.terms import Model

    # The scanner never returns from a backtick that is not closed.
    if re.search("[`'\"]", re.sub("`[^`]*`", "", text)):
        raise _unreadable(text, "put a name between two backticks, like `reaction time`")
    try:
        tokens = Scanner(text.strip().removeprefix("~")).scan()
        _check_tokens(text, tokens)
        parser = Parser(tokens)
        tree = parser.parse()
        if not parser.at_end():
            raise ParseError(f"{parser.peek().lexeme!r} is unexpected")
        model = Resolver(tree).resolve()
    except (ScanError, ParseError, ResolverError) as error:
        cause = str(error).rstrip(".").replace("Don't know how to parse ''", "it ends too soon")
        raise _unreadable(
            text, f"{cause}. Put a name with spaces or symbols in backticks, like `reaction time`"
        ) from None
    except (TypeError, AttributeError, IndexError, RecursionError):
        raise _unreadable(text, "its terms cannot be combined in that way") from None
    return model if isinstance(model, Model) else Model(model)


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
