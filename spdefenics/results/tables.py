"""Tables for the terminal, LaTeX and CSV, in which a user's names stay text."""

import csv
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.cells import cell_len

_MISSING = "–"
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # these may follow a row's \\
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        _MISSING: "--",
    }
)
_GREEK = re.findall(
    r"\w+",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


@dataclass(frozen=True)
class Measured:
    """A number and its standard error, shown to the error's second digit."""

    value: float
    stderr: float
    decimals: int | None = None  # at most these; the error is then rounded up

    def __str__(self) -> str:
        value, error = float(self.value), float(self.stderr)
        if not math.isfinite(value):
            return _MISSING
        if not math.isfinite(error):
            return f"{value:.4g} ± ?"
        if error <= 1e-12 * abs(value):  # exact, but for rounding
            return f"{value:.6g} ± 0"
        if self.decimals is not None and error < 10 ** (1 - self.decimals):
            error = math.ceil(round(error * 10**self.decimals, 9)) or 1
            return f"{value:z.{self.decimals}f} ± {error / 10**self.decimals:.{self.decimals}f}"
        power = math.floor(math.log10(max(abs(value), error)))
        last = int(f"{error:.1e}".split("e")[1]) - 1
        if power >= -3 and power <= 5 and last <= 0:
            return f"{value:z.{-last}f} ± {error:.{-last}f}"
        scale, digits = 10.0 ** max(power, -307), max(power - last, 0)
        return f"({value / scale:z.{digits}f} ± {error / scale:.{digits}f})e{max(power, -307):+03d}"


type Cell = str | int | float | Measured


@dataclass(frozen=True)
class Tabular:
    """Rows under a header. The first column is set left, the others right."""

    header: Sequence[str]
    rows: Iterable[Sequence[Cell]]

    def text(self) -> str:
        """Return the table as aligned plain text, or "" if it has no rows."""
        lines = [[_text(cell) for cell in row] for row in (self.header, *self.rows)]
        if len(lines) == 1:
            return ""
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["─" * width for width in widths])
        return "\n".join(_aligned(line, widths) for line in lines)

    def latex(self) -> str:
        """Return a `tabular` that needs no package."""
        header, *rows = (" & ".join(map(latex, row)) + r" \\" for row in (self.header, *self.rows))
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        return "\n".join([begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"])

    def write_csv(self, path: Path) -> None:
        """Write numbers in full, and text so that no spreadsheet takes it for a formula."""
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [_inert(cell) if isinstance(cell, str) else cell for cell in row]
                for row in itertools.chain([self.header], self.rows)
            )


def rate_measured(rate: float, stderr: float) -> Measured:
    """Return a rate of convergence, in which a fourth decimal would mean nothing."""
    return Measured(rate, stderr, decimals=3)


def rate_interval(low: float, high: float) -> str:
    """Return a rate's interval with its ends rounded outwards, or "" if it has no width."""
    if not 0 < high - low < math.inf:
        return ""
    digits = 2 if high - low >= 0.05 else 3
    scale = 10**digits
    low, high = math.floor(round(low * scale, 9)), math.ceil(round(high * scale, 9))
    return f"{low / scale:.{digits}f} to {high / scale:.{digits}f}"


def printable(text: str) -> str:
    """Spell out control characters, which terminals obey and XML forbids."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character)[0] == "C" else character
        for character in text
    )


def counted(count: int, noun: str) -> str:
    """Return, say, "1 sample" or "2,048 samples"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def set_apart(names: Sequence[str], taken: Iterable[str], prefix: str) -> list[str]:
    """Return a user's names as headings, with a prefix on any that would double another."""
    used, headings = set(map(_inert, taken)), []
    stated = set(map(_inert, names))
    for name in names:
        heading = name
        while _inert(heading) in used or (heading != name and _inert(heading) in stated):
            heading = prefix + heading
        used.add(_inert(heading))
        headings.append(heading)
    return headings


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.4g}" if math.isfinite(cell) else _MISSING
    return f"{cell:,}" if isinstance(cell, int) else printable(str(cell))


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
    others = [gap + cell for gap, cell in zip(gaps[1:], cells[1:], strict=True)]
    return "  ".join([cells[0] + gaps[0], *others]).rstrip()


def latex(cell: Cell) -> str:
    """Typeset a number, or escape a text."""
    text = _text(cell)
    if isinstance(cell, str) or text == _MISSING:
        return re.sub(r"[^\0-\x7f]", _latex_letter, text.translate(_LATEX_ESCAPES))
    text = re.sub(r"e([-+]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", text)
    return "$" + text.replace("±", r"\pm").replace(",", r"\,") + "$"


def _latex_letter(match: re.Match[str]) -> str:
    """Return what pdfLaTeX can set with no package, where it would stop at the letter itself."""
    letter = match[0]
    name = unicodedata.name(unicodedata.normalize("NFKC", letter)[0], "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        word = greek[2].lower().replace("lamda", "lambda")
        if (word := word if greek[1] == "SMALL" else word.title()) in _GREEK:
            return f"$\\{word}$"
    plain, *accents = list(unicodedata.normalize("NFD", letter))
    if plain.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{plain}}}"
    return f"(U+{ord(letter):04X})"


@functools.lru_cache
def _inert(text: str) -> str:
    # A spreadsheet set to another language splits at semicolons, quoted or not.
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@])", r"\1'", printable(text))
