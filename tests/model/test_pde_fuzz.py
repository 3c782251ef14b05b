"""Any text as `pde` is read or refused by name, and how it is spelt does not count."""

import builtins
import json
import random

import pytest
import ufl

import spdefenics as spde
from spdefenics.fem.space import Space
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.flows import terms_of

pytestmark = pytest.mark.filterwarnings("error")

LINE, SQUARE = spde.Domain.interval(4), spde.Domain.square(2)
NUMBERS = ["u", "u", "v", "v", "x", "t", "k", "zero", "Y", "1", "2", "0", "0.5", "pi"]
SCALARS = [
    *("({s} + {s})", "({s} - {s})", "{s}*{s}", "{s}*{s}", "{s}/({s})", "({s})^2", "({s})^({s})"),
    *("(-{s})", "sin({s})", "sqrt({s})", "abs({s})", "max({s}, {s})", "where({s} < {s}, {s}, {s})"),
    *("floor({s})", "dot({v}, {v})", "({v})[0]", "integral({s})", "explicit({s})", "delta({p})"),
]
VECTORS = ["grad({s})", "grad(u)", "grad(v)", "{s}*{v}", "({v} + {v})", "{v}/({s})", "[{p}]"]
TERMS = ["{s}", "{s}", "laplace({s})", "laplace(u)", "div({v})", "{s}*div({v})"]
LINES = [
    "du = ({t} + {t})*dt + {s}*dW",
    "{s}*du = {t}*dt - {t}*dt + dW",
    "du + {s}*dv = {t}*dt + div({v}*dW)",
    "{t} - laplace(u) = {t}",
]
TOKENS = [*"uvxt012()[],.+-*/^<=_'\\#:;@%&|~`{}\n\r\t −²⁻π∘∇é\0\x0c\x85\u2028\u200b\ud800𝑢ｕ"]
TOKENS += ["dt", "dW", "du", "dv", "*dt", "*dW", "lambda", " if ", " not ", " and ", "==", "1j"]
TOKENS += ["div(", "laplace(", "grad(", "integral(", "explicit(", "where(", "max(", "delta("]
TOKENS += ["laplace(v)*", "grad(u)*", "/(1 + u)", "1e308*", "1e-320*", "0*", "[0]", "[]", "()"]


def line(generator, axes):
    """Return a line that is well formed, though it may well have no meaning."""

    def expand(text, depth):
        parts = text.replace("{p}", ", ".join(["{s}"] * axes)).replace("}", "{").split("{")
        parts[1::2] = [part(kind, depth) for kind in parts[1::2]]
        return "".join(parts)

    def part(kind, depth):
        if kind == "s" and generator.random() < 0.3 * depth:
            return generator.choice(NUMBERS)
        choices = {"s": SCALARS, "v": VECTORS if depth < 3 else VECTORS[1:3], "t": TERMS}[kind]
        return expand(generator.choice(choices), depth + 1)

    return expand(generator.choice(LINES), 1)


def mistyped(generator, text):
    for _ in range(generator.randint(1, 2)):
        at = generator.randint(0, len(text))
        text = text[:at] + generator.choice(TOKENS) + text[at + generator.randint(0, 2) :]
    return text


def respelt(generator, text):
    """Return the same line as someone else would type it, or paste it from a paper."""
    spellings = {
        "^2": ["**2", "²", " ^ 2.0"],
        "*dt": [" * dt", "·dt", "×(dt)"],
        " - ": [" − ", "-", "\n  - "],
        " + ": ["+", "\xa0+\t", " +\n"],
        " = ": ["=", "  =  "],
        "0.5": [".5", "5e-1", "(1/2)"],
        "pi": ["π", "PI"],
        "sin(": ["Sin(", "sin ("],
        "max(": ["maximum("],
        "laplace(u)": ["div(grad(u))", "Laplace( u )"],
    }
    for plain, others in spellings.items():
        text = text.replace(plain, generator.choice([plain, *others]))
    return text


def read(text, domain=SQUARE):
    """Return the problem, or None if it is refused as it should be."""
    try:
        return spde.Problem(
            domain,
            pde=[text, "dv = (u - v)*dt + dW"],
            noise={"kind": "scalar"},
            parameters={"k": 3, "zero": 0},
            random={"Y": {"kind": "uniform", "low": 0.25, "high": 0.75}},
        )
    except spde.InputError as error:
        assert str(error).startswith(("equation.pde", "noise")) and len(str(error)) < 600, text
        str(error).encode()
        return None
    except Exception as error:
        error.add_note(f"pde = {text!r}")
        raise


def assert_usable(problem):
    """It can be printed, stored and stated again, and UFL takes its terms."""
    stored = json.loads(json.dumps([problem.describe(), problem.split()], allow_nan=False))
    assert spde.Problem.from_description(problem.domain, stored[0]).identity() == problem.identity()
    s = Symbols(problem, Space(problem.domain, 1))
    for term in terms_of(problem):
        ufl.algorithms.expand_derivatives(s.form(term))


def sizes(quick):
    return pytest.mark.parametrize(
        "trials", [quick, pytest.param(10 * quick, marks=pytest.mark.slow)]
    )


@sizes(40)
def test_a_line_means_the_same_in_any_spelling(trials):
    accepted = 0
    for generator in map(random.Random, range(trials)):
        domain = generator.choice([LINE, SQUARE])
        text = line(generator, domain.dim)
        problem, again = read(text, domain), read(other := respelt(generator, text), domain)
        assert (problem and problem.identity()) == (again and again.identity()), (text, other)
        if problem:
            accepted += 1
            assert_usable(problem)
    assert 0.2 < accepted / trials < 0.9


@sizes(300)
def test_a_mistyped_line_is_read_or_refused(trials):
    accepted = 0
    for generator in map(random.Random, range(trials)):
        domain = generator.choice([LINE, SQUARE])
        accepted += read(mistyped(generator, line(generator, domain.dim)), domain) is not None
    assert 0.01 < accepted / trials < 0.5


@pytest.mark.parametrize(
    "code",
    [
        "ran()",
        "__import__('builtins').ran()",
        "(lambda: ran())()",
        "[ran() for u in [1]][0]",
        "f'{ran()}'",
        "(u := ran())",
        "1; ran()",
        "sin(*[ran()])",
    ],
)
def test_text_is_never_run(code, monkeypatch):
    monkeypatch.setattr(builtins, "ran", lambda: pytest.fail(code), raising=False)
    assert read(f"du = ({code})*dt") is None


def nested(form, times, core="u"):
    for _ in range(times):
        core = form.replace("?", core)
    return core


LARGE = {
    "brackets": nested("(?)", 4000),
    "signs": "-" * 9000 + "u",
    "product": "*".join(["u"] * 4000),
    "tower": "^".join(["9"] * 50),
    "digits": "9" * 9000,
    "multiplied out": "*".join(["(u + grad(u)[0] + grad(v)[1] + t)"] * 25),
    "chain rule": f"laplace({nested('sin(?)*u', 25)})",
    "quotient rule": f"laplace({nested('u/(1 + ?)', 25)})",
    "gradients": nested("grad(sin(?)*x)[0]", 18, "x"),
    "dots": nested("dot([1, x]*?, [y, 1])", 25),
    "powers": nested("(1 + ?)^x", 25),
    "factors of a div": nested("(1 + u*x)*(?)", 25, "laplace(u)"),
    "integrals": nested("integral(u*? + x)", 18),
    "floors": nested("floor(?)", 55),
    "tests": nested("where(sqrt(?) < 1, u, x)", 18),
    "sum": " + ".join(f"sin({n}*x)*u" for n in range(500)),
}


@pytest.mark.parametrize("name", LARGE)
def test_what_could_grow_without_bound_ends(name):
    read(f"du = ({LARGE[name]})*dt")
