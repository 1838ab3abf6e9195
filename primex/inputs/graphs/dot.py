"""Graphviz's DOT language. A node's name is its id, as the links spell it."""

import itertools
import re
from typing import NamedTuple, NoReturn

from primex import limits
from primex.inputs.graphs.listing import Listing

_TOKEN = re.compile(
    r"""\s+ | //[^\n]* | \#[^\n]* | /\*.*?(?:\*/|\Z)
    | "(?P<string>(?:[^"\\]|\\.)*)"
    | (?P<word>-?[\d.]+(?!\w) | [\w\x80-\U0010ffff]+)
    | (?P<mark>--|->|.)""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_ANGLES = re.compile("[<>]")


class _Token(NamedTuple):
    kind: str
    """A keyword, a mark, "name" or "end"."""
    text: str
    offset: int


def read_dot(text: str) -> Listing:
    listing = _Parser(text).graph()
    listing.place_as_drawn({id: data.pop("pos") for id, data in listing.nodes.items() if "pos" in data})
    listing.answer_to_labels()
    return listing


def _tokens(text: str) -> list[_Token]:
    tokens = []
    offset = 0
    while found := _TOKEN.match(text, offset):
        start, offset = found.span()
        if found["string"] is not None:
            tokens.append(_Token("name", found["string"].replace("\\\n", "").replace('\\"', '"'), start))
        elif word := found["word"]:
            tokens.append(_Token(word.lower() if word.lower() in _KEYWORDS else "name", word, start))
        elif found["mark"] == "<":  # An HTML label, which ends where its brackets balance.
            depth = 0
            offset = len(text)
            for angle in _ANGLES.finditer(text, start):
                if not (depth := depth + (1 if angle[0] == "<" else -1)):
                    offset = angle.end()
                    break
            tokens.append(_Token("name", text[start + 1 : offset - 1], start))
        elif mark := found["mark"]:
            tokens.append(_Token(mark, mark, start))
            if mark == '"':  # It is never closed, and each later quote would search the rest again.
                break
    return [*tokens, _Token("end", "the end", len(text) - 1)]


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._ahead = _tokens(text)[::-1]
        self._listing = Listing()
        self._arrow = "--"

    def graph(self) -> Listing:
        self._accept("strict")
        if self._accept("digraph"):
            self._arrow = "->"
        else:
            self._take("graph")
        self._accept("name")
        self._block({"graph": {}, "node": {}, "edge": {}})
        self._take("end")
        return self._listing

    def _block(self, outer: dict[str, dict[str, str]]) -> list[str]:
        """Read the statements between braces, and return the nodes that they name."""
        defaults = {kind: dict(values) for kind, values in outer.items()}
        members = dict[str, None]()
        self._take("{")
        while not self._accept("}"):
            if (kind := self._ahead[-1].kind) in defaults:
                self._take(kind)
                defaults[kind] |= self._attributes()
            elif kind == "name" and self._ahead[-2].kind == "=":
                self._attribute()
            elif not self._accept(";"):
                ends = [self._end(defaults)]
                while self._accept(self._arrow):
                    ends.append(self._end(defaults))
                attributes = self._attributes()
                if len(ends) == 1:
                    for name in ends[0]:
                        self._listing.nodes[name] |= attributes
                for tails, heads in itertools.pairwise(ends):
                    self._link(tails, heads, defaults["edge"] | attributes)
                members |= dict.fromkeys(itertools.chain(*ends))
        return list(members)

    def _end(self, defaults: dict[str, dict[str, str]]) -> list[str]:
        """One end of a link: a list of nodes, or a subgraph."""
        if self._accept("subgraph"):
            self._accept("name")
        if self._ahead[-1].kind == "{":
            return self._block(defaults)
        names: list[str] = []
        while not names or self._accept(","):
            names.append(self._take("name"))
            if names[-1] not in self._listing.nodes:
                self._listing.add_node(names[-1], defaults["node"])
            while self._accept(":"):  # A port is a place on the node's picture.
                self._take("name")
        return names

    def _link(self, tails: list[str], heads: list[str], attributes: dict[str, str]) -> None:
        if len(self._listing.links) + len(tails) * len(heads) > limits.LINKS:
            raise ValueError(f"it has more than {limits.LINKS:,} links")
        way = attributes.pop("dir", "forward" if self._arrow == "->" else "none")
        for a, b in itertools.product(*((heads, tails) if way == "back" else (tails, heads))):
            self._listing.add_link(a, b, way in ("forward", "back"), attributes)

    def _attributes(self) -> dict[str, str]:
        attributes: dict[str, str] = {}
        while self._accept("["):
            while not self._accept("]"):
                if not (self._accept(",") or self._accept(";")):
                    attributes |= self._attribute()
        return attributes

    def _attribute(self) -> dict[str, str]:
        key = self._take("name")
        _ = self._take("=")
        value = self._take("name")
        return {key.lower(): value}

    def _accept(self, kind: str) -> bool:
        return self._ahead[-1].kind == kind and bool(self._ahead.pop())

    def _take(self, kind: str) -> str:
        return self._ahead.pop().text if self._ahead[-1].kind == kind else self._fail(kind)

    def _fail(self, expected: str) -> NoReturn:
        token = self._ahead[-1]
        line = self._text.count("\n", 0, token.offset) + 1
        raise ValueError(f"line {line}: expected {expected}, found {token.text}")
