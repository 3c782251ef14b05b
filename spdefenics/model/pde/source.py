"""The text of a line: where its parts stand, so that a message can point at one."""

import ast
import bisect
import re
from typing import NoReturn

from spdefenics.model.expressions.reader import LAMBDA, MAX_LENGTH, tidy
from spdefenics.runtime.errors import InputError

_CHARACTERS = re.compile(r"[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+|\blambda\b|.", re.S)
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?!\w| *\()")
_SHOWN = 36  # characters on either side of a mistake


class Source:
    """Some text of the user's. `code` is the same for Python's parser, and offsets count in it."""

    def __init__(self, key: str, text: str) -> None:
        self.key, self.text = key, " ".join(text.splitlines()).replace("\t", " ").strip()
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"{key}: it is longer than {MAX_LENGTH} characters. Shorten it.")
        self.code, self._origins = "", []
        for typed in _CHARACTERS.finditer(self.text):
            word = {"lambda": LAMBDA, "∘": "*"}.get(typed[0]) or tidy(typed[0])
            word = " " if typed[0].isspace() else word
            self.code += word
            self._origins += [typed.start()] * len(word)
        self._origins.append(len(self.text))

    def refuse(self, reason: str, start: int = 0, end: int | None = None) -> NoReturn:
        """Raise an error that shows the text, with a mark under `code[start:end]`."""
        size = len(self.code)
        first = self._origins[min(start, size)]
        last = self._origins[min(size if end is None else end, size)]
        last = max(first + 1, min(last, first + 2 * _SHOWN))
        left, right = max(0, first - _SHOWN), last + _SHOWN
        shown = "".join(sign if sign.isprintable() else "?" for sign in self.text[left:right])
        lead, tail = "..." if left else "", "..." if right < len(self.text) else ""
        mark = " " * (len(lead) + first - left) + "^" * (last - first)
        raise InputError(
            f"{self.key}, column {first + 1}: {reason}\n    {lead}{shown}{tail}\n    {mark}"
        ) from None

    def offset(self, text: str) -> int:
        """Return where a piece of the user's text first stands in `code`."""
        return bisect.bisect_left(self._origins, self.text.index(text))

    def span(self, syntax: ast.expr, start: int) -> tuple[int, int]:
        """Return the offsets of a node that was parsed from `code[start:]`."""
        encoded = self.code[start:].encode(errors="replace")  # Python's parser counts bytes
        first, last = (encoded[:at].decode() for at in (syntax.col_offset, syntax.end_col_offset))
        return start + len(first), start + len(last)

    def names(self, end: int | None = None) -> list[str]:
        """Return the names in `code[:end]` that are not called, in order."""
        names = _NAME.findall(self.code[:end])
        return list(dict.fromkeys("lambda" if name == LAMBDA else name for name in names))
