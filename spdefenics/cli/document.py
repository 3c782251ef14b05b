"""Reads TOML as people type and save it, and applies the command line's changes."""

import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdefenics.model import values
from spdefenics.model.expressions.reader import tidy
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

MAX_BYTES = 1_000_000

_NAMES_KEEP_CASE = ("parameters", "observe")
_STRING = r""""{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'"""
_TOKEN = re.compile(
    rf"""(?P<kept>{_STRING}|\#[^\n]*)
    | ^[^\S\n]*+(?P<key>[\w.-]++)[^\S\n]*+=[^\S\n]*+(?P<bare>[^\n"'“”„‘’\[{{\#][^\n"'\#]*+)(?=\#|$)
    | [“”„](?P<curly>[^“”„\n]*+)[“”] | ‘(?P<single>[^‘’\n]*+)’
    | ^(?P<fence>```\w*+)
    | (?<![\w.])(?P<decimal>-?\.\d++|-?\d++\.(?![\w.]))
    | (?P<word>[\w-]++) | (?P<sign>[^\x00-\x7f])""",
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|#[^\n]*", re.DOTALL)
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"")[ \t]*+){32}""")  # once strings are emptied


def read_document(path: Path) -> dict[str, Any]:
    """Return a problem file's tables."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give a problem file; `spdefenics init` "
            "writes one to start from."
        ) from None
    if content.lstrip().startswith(b"$MeshFormat"):
        raise InputError(f"{path} is a mesh. Name it in a problem file, as domain.file.")
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than a problem file may be ({MAX_BYTES:,} bytes). Give large data "
            "through the Python interface."
        )
    if "\0" in (text := decoded(content)):
        raise InputError(f"{path} is not text. Give a problem file in TOML, saved as UTF-8.")
    text = re.sub(r"\r\n?", "\n", text).removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    try:
        return _parse(text)
    except ValueError as error:
        raise InputError(_explain(path, text, str(error))) from None


def apply_change(document: dict[str, Any], change: str) -> list[str]:
    """Apply one `section.key=value`, and return the path of keys that it set."""
    written, equals, text = (part.strip() for part in change.partition("="))
    path = [part.strip(" \"'") for part in re.findall(r""""[^"]*"|'[^']*'|[^.]+""", written)]
    if not (equals and text and path):
        raise InputError(f"--set {change}: write section.key=value, as in --set run.steps=100.")
    value: Any = text
    with suppress(ValueError):
        if len(parsed := _parse(f"value = {text}")) == 1:
            value = parsed["value"]
    table = document
    for depth, key in enumerate(path):
        if depth != 1 or path[0].lower() not in _NAMES_KEEP_CASE:
            path[depth] = key = values.find(key, table) or key
        if depth == len(path) - 1:
            table[key] = value
        elif not isinstance(table := table.setdefault(key, {}), dict):
            parent = ".".join(path[: depth + 1])
            raise InputError(f"{written}: {parent} is one value, not a table. Set it as a whole.")
    return path


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML, mended only if it is not valid as it is."""
    with suppress(ValueError):
        return _loads(text)
    return _loads(_TOKEN.sub(_mended, text))


def _loads(text: str) -> dict[str, Any]:
    with suppress(RecursionError):
        # tomllib's time and memory grow as the square of a key's length.
        if not _DEEP_KEY.search(_STRING_OR_COMMENT.sub('""', text)):
            return tomllib.loads(text)
    raise ValueError("Its lists or tables are nested too deeply")


def _mended(token: re.Match[str]) -> str:
    kind = token.lastgroup or ""
    text = token[kind]
    if kind == "bare":  # a value without quotes becomes text, which its key's reader checks
        key, value = _TOKEN.sub(_mended, token["key"]), text.strip()
        with suppress(ValueError):
            _loads(f"value = {value}")
            return f"{key} = {value} "
        return f"{key} = {_quoted(value)} "
    if kind in ("curly", "single") or (kind == "word" and not text.isascii()):
        return _quoted(text)
    if kind == "fence":  # pasted along with a block of code
        return f"#{text}"
    if kind == "decimal":
        return re.sub(r"(?<!\d)(?=\.)|(?<=\.)$", "0", text)
    if kind == "word" and text in ("True", "TRUE", "False", "FALSE"):
        return text.lower()
    return (tidy(text) or " ") if kind == "sign" else text


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _explain(path: Path, text: str, fault: str) -> str:
    """Name the key on the line that tomllib stopped at."""
    cause, _, place = fault.partition(" (at ")
    if not place:
        return f"Cannot read {path}. {cause.partition(':')[0]}."
    lines = text.rstrip().split("\n")
    lines = lines[: int(number[1])] if (number := re.match(r"line (\d+)", place)) else lines
    section = key = ""
    for line in lines:
        if header := re.match(r"\s*+\[([^\[\],=#]++)\]?\s*+(?:#|$)", line):
            section, key = header[1].strip(), ""
        elif pair := re.match(r"""\s*+([\w."'-]++)\s*+[=:]""", line):
            key = pair[1]
    line = lines[-1].strip()
    advice = 'Write key = value, with text and expressions in quotes, as in b = ["-y", "x"].'
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        cause, advice = "It is given twice", "Keep one."
    elif "\\" in line:
        advice = "Write paths with /, or put them in single quotes."
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        advice = "Write a decimal point, as in 0.5, and no commas between thousands."
    name = ".".join(filter(None, [section, key]))[:80] or "problem file"
    return f"{name}: cannot read line {len(lines)} of {path}, {line[:80]!r}. {cause}. {advice}"
