"""Equations as text: how lines are read, split and refused. Nothing here is compiled."""

import json

import pytest

import spdefenics as spde

LINE, SQUARE = spde.Domain.interval(4), spde.Domain.square(2)
WHITE = {"r": 0}
CAHN_HILLIARD = [
    "du = laplace(mu)*dt + sqrt(2*theta)*div(dW)",
    "mu = u^3 - u - kappa*laplace(u)",
]
WAVE = ["du = v*dt", "dv = laplace(u)*dt"]


def cahn_hilliard(**more):
    stated = {"parameters": {"theta": 0.1, "kappa": 0.01}, "noise": {"r": 0, "vector": True}}
    return spde.Problem(SQUARE, pde=CAHN_HILLIARD, **stated | more)


def test_the_split_is_reported_in_the_users_terms():
    assert cahn_hilliard().split() == {
        "u": {"left": "du", "implicit": "laplace(mu)", "noise": "div(sqrt(2*theta)*dW)"},
        "mu": {"left": "0", "implicit": "-kappa*laplace(u) - u - mu", "explicit": "u^3"},
    }


@pytest.mark.parametrize(
    ("right", "implicit", "explicit"),
    [
        ("3*(u - u^3)", "3*u", "-3*u^3"),
        ("u*(1 - u)", None, "u*(1 - u)"),
        ("(1 - u)/2 + x*u", "(x - 0.5)*u", "0.5"),
        ("laplace(u) + 2*u + (u - 1)^2", "laplace(u) + 2*u", "(u - 1)^2"),
        ("laplace(abs(u))", "div(sign(u)*grad(u))", None),
        ("laplace(max(u, 0))", "div((u > 0)*grad(u))", None),
        ("explicit(u) + laplace(u)", "laplace(u)", "u"),
        ("explicit(laplace(u))", None, "div(grad(u)[0])"),
        ("grad(u) + u*grad(u)", "grad(u)[0]", "u*grad(u)[0]"),
        ("u - u*integral(u)", "u", "-u*integral(u)"),
        ("-div(u^2/2)", None, "div(-u^2/2)"),
    ],
)
def test_linear_terms_are_implicit(right, implicit, explicit):
    split = spde.Problem(LINE, pde=f"du = ({right})*dt").split()["u"]
    assert (split.get("implicit"), split.get("explicit")) == (implicit, explicit)


def test_a_laplacian_is_reported_whole_beside_a_curl():
    pde = "du = (div([grad(u)[1], -grad(u)[0]]) + laplace(u))*dt"
    assert spde.Problem(SQUARE, pde=pde).split()["u"]["implicit"].startswith("laplace(u) + div(")


def test_walls_may_overlap_only_with_the_same_noise():
    def problem(noise):
        boundary = {"left": {"noise": "2*dW"}, 1: {"noise": noise}}  # two names of one wall
        pde = "du = laplace(u)*dt"
        return spde.Problem(LINE, pde=pde, noise={"kind": "scalar"}, boundary=boundary)

    assert [*problem("2 * dW").drivers] == ["W"]
    with pytest.raises(spde.InputError, match="overlaps"):
        problem("3*dW")


def test_rows_of_unequal_length_are_pointed_at():
    with pytest.raises(spde.InputError, match="column 11: Its rows differ in length"):
        spde.Problem(LINE, pde="du = (u + [[1], [3, 4]])*dt")


@pytest.mark.parametrize("value", [0, 1, 2])
def test_a_value_does_not_move_a_term_into_the_matrix(value):
    for k in ("k", value):
        pde = f"du = (u*(1 - {k}*u) + u^{k})*dt"
        problem = spde.Problem(LINE, pde=pde, parameters={"k": value})
        assert [term.label for term in problem.terms] == ["m", "f"]


def test_of_two_gradients_in_a_flux_the_last_is_implicit():
    def shape_of_a(flux):
        problem = spde.Problem(SQUARE, pde=f"du = div({flux})*dt")
        return problem.equations["u"].letters("a")[0].expression.ufl_shape

    assert shape_of_a("(1 + dot(grad(u), grad(u)))*grad(u)") == ()
    assert shape_of_a("grad(u)*(1 + dot(grad(u), grad(u)))") == (2, 2)


def test_text_and_letters_make_the_same_terms():
    pde = "du = (div((1 + x)*grad(u)) - dot([1, y], grad(u)) - 2*u + sin(u))*dt + u*dW"
    letters = {"a": "1 + x", "b": [1, "y"], "c": 2, "f": "sin(u)", "g": "u"}
    text, lettered = (
        spde.Problem(SQUARE, noise=WHITE, **stated).equations["u"]
        for stated in ({"pde": pde}, letters)
    )
    assert text.is_plain
    assert [wall.stated for wall in text.conditions] == [{"dirichlet": 0}]
    assert [(t.role, t.label, t.factor.identity) for t in text.terms] == [
        (t.role, t.label, t.factor.identity) for t in lettered.terms
    ]


@pytest.mark.parametrize(
    ("pde", "unknowns", "evolving"),
    [
        ("-div((1 + x)*grad(h)) = 1", ["h"], []),
        (["2*x*drho = psi*dt", "-laplace(psi) = rho"], ["rho", "psi"], ["rho"]),
        (["v - laplace(u) = 0", "v = x"], ["u", "v"], []),
        (["ddepth = dose*dt", "dose = 1"], ["depth", "dose"], ["depth"]),
        ("du + u*grad(u)*dt = 0", ["u"], ["u"]),
        ("dθ = laplace(θ)*dt\n  + dφ\ndφ = −θ²·dt", ["θ", "φ"], ["θ", "φ"]),
    ],
)
def test_the_left_side_names_the_unknown(pde, unknowns, evolving):
    problem = spde.Problem(LINE, pde=pde)
    assert list(problem.unknowns) == unknowns
    assert [name for name, each in problem.equations.items() if each.evolves] == evolving
    assert problem.is_steady == (not evolving)


@pytest.mark.parametrize(
    ("pde", "marked", "advice"),
    [
        ("du = kapa*laplace(u)*dt", "kapa", "'kappa'"),
        ("du = U*grad(u)[0]*dt", "U", "not known"),
        ("du = laplace(u)*dt + u^3 + dW", "u^3", "no differential"),
        ("du = u²·dt + π*u + dW", "π*u", "no differential"),
        ("du = laplace(u)*dt + dw", "dw", "did you mean 'dW'"),
        ("du = laplace(u)*dt + dW + dB", "dB", "[noise.B]"),
        ("du = W*dt + dW", "W", "differential, dW"),
        ("du = laplace(u)", "u", "multiply the right side by dt"),
        ("du/dt = laplace(u)", "du/dt", "Multiply by dt"),
        ("du = u*dW*dt", "u*dW*dt", "only one differential"),
        ("du = sin(dW)", "sin(dW)", "only be a factor"),
        ("du = -laplace(laplace(u))*dt + dW", "laplace(laplace(u))", "w = laplace(u)"),
        ("du = laplace(u)^2*dt + dW", "laplace(u)^2", "w = laplace(u)"),
        ("du = grad(grad(u)[0])[0]*dt + dW", "grad(grad(u)[0])", "second derivative"),
        ("du = laplace(u)*dW", "laplace(u)*dW", "Only dt"),
        ("du = (x < 0.5)*laplace(u)*dt + dW", "(x < 0.5)*laplace(u)", "div(a*grad(u))"),
        ("du = dW + grad(u)*dt", "grad(u)*dt", "A vector stands"),
        ("du = div(dW)", "div(dW)", "vector = true"),
        ("du = 2u*dt + dW", "2", "products with *"),
        ("du = (u*dt + dW", "(", "brackets"),
        ("du = Δu*dt + dW", "Δu", "laplace(u)"),
        ("du = u_xx*dt + dW", "u_xx", "laplace(u)"),
        ("du = laplacian(u)*dt + dW", "laplacian(u)", "'laplace'"),
        ("du = u∘dW", "∘", "stratonovich"),
        ("du = dW = 1", "=", "second ="),
        ("u = dW", "u ", "as in du"),
        ("0 = laplace(x)", "0 ", "names no unknown"),
        ("0*du = dW", "0*du ", "is 0"),
        ("dW = dt", "dW ", "unknown's name"),
        ("du = __import__('os').getcwd()*dW", "__import__('os').getcwd()", "no prefix"),
    ],
)
def test_a_mistake_is_pointed_at(pde, marked, advice):
    with pytest.raises(spde.InputError, match=r"^equation\.pde, column \d+: ") as caught:
        spde.Problem(SQUARE, pde=pde, noise=WHITE, parameters={"kappa": 1})
    reason, shown, marks = str(caught.value).split("\n")
    assert advice in reason
    assert shown[marks.index("^") : len(marks)] == marked


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"f": "u"}, r"equation\.f: pde takes its place"),
        ({"unknowns": ["u", "v"]}, r"equation\.unknowns: pde takes"),
        ({"noise": {"B": {"kind": "scalar"}}}, r"noise\.B: no line uses it"),
        ({"pde": ["du = dt", "du = 2*dt"]}, "line 2, column 1: Another line is that of u"),
        ({"pde": "du = dt + dv", "noise": {"u": WHITE, "v": WHITE}}, "unknown's name"),
        ({"pde": "du = dt + dW", "noise": WHITE, "parameters": {"dt": 1}}, "parameter dt hides"),
        ({"boundary": {"left": {"flux": {"u": 1}}}}, "line of u has no div.*has: v"),
        ({"pde": "du = dt", "boundary": {"left": {"dirichlet": 1}}}, "no unknown stands under"),
        ({"boundary": {"left": {"noise": "2*dt"}}}, r"boundary\.left\.noise.*only noise terms"),
        ({"pde": None, "boundary": {"left": {"noise": "dW"}}}, "needs the equation as pde"),
        ({"boundary": {"left": {"noise": "dW"}}, "noise": WHITE}, "no values on its boundary"),
        ({"pde": "du = div(dW)", "noise": {"kind": "poisson", "rate": 1}}, "point masses"),
        ({"pde": ["du = dt"] * 101}, "at most 100"),
        ({"pde": "du = (" + "u+" * 5000 + "u)*dt"}, "longer than 10000"),
        ({"pde": "du = " + "(1 + u + grad(u))*" * 40 + "dt"}, "more than 20000 operations"),
    ],
)
def test_faulty_statements_are_refused(stated, message):
    with pytest.raises(spde.InputError, match=message):
        spde.Problem(LINE, **{"pde": WAVE} | stated)


def held(problem):
    return {
        name: [each.gives_way or name for each in equation.conditions if each.dirichlet]
        for name, equation in problem.equations.items()
    }


def test_plain_dirichlet_data_hold_the_unknowns_under_a_divergence():
    moving = {"default": {"dirichlet": "t"}}
    assert held(spde.Problem(LINE, pde=WAVE, boundary=moving)) == {"u": ["v"], "v": []}
    assert held(cahn_hilliard()) == {"u": ["mu"], "mu": ["u"]}
    assert held(cahn_hilliard(boundary={"default": {"flux": 0}})) == {"u": [], "mu": []}
    slow = spde.Problem(LINE, pde=["du = div((1 + v^2)*grad(u))*dt", "dv = u*dt"])
    assert held(slow) == {"u": ["u"], "v": []}


def test_a_description_rebuilds_the_problem_and_spelling_does_not_count():
    noises = {"kind": "scalar", "B": {"kind": "matern", "length": 0.3}}
    problem = spde.Problem(
        LINE,
        pde=["du = (laplace(u) - k*v + integral(u))*dt + u*dW", "dv = u*dt + dW + dB"],
        noise=noises,
        parameters={"k": 2},
        boundary={"left": {"noise": "k*dB"}},
    )
    description = json.loads(json.dumps(problem.describe()))

    def identity(line=None, **changes):
        pde = [line or description["pde"][0], description["pde"][1]]
        rebuilt = spde.Problem.from_description(LINE, description | {"pde": pde} | changes)
        return json.dumps(rebuilt.identity())

    assert identity() == json.dumps(problem.identity())
    assert identity("du = dW*u + dt*(div(grad(u)) - v*2 + integral(u))") == identity()
    others = [
        identity(),
        identity("du = (laplace(u) - k*explicit(v) + integral(u))*dt + u*dW"),
        identity("du = (laplace(u) - k*v + integral(v))*dt + u*dW"),
        identity("du = (laplace(u) - k*v + integral(u))*dt + u*dB"),
        identity("2*du = (laplace(u) - k*v + integral(u))*dt + u*dW"),
        identity(parameters={"k": 3}),
        identity(boundary={"right": {"noise": "k*dB"}}),
        identity(noise=noises | {"B": {"kind": "matern", "length": 0.4}}),
    ]
    assert len(set(others)) == len(others)
