import math

import numpy as np
import pytest
from scipy.special import gamma, kv

from spdefenics import KernelNoise, MaternNoise, SpectralNoise
from spdefenics.domain.domain import Domain
from spdefenics.model.noises.kinds import read_noise
from spdefenics.runtime.errors import InputError

SQUARE = Domain.square(3)
POINTS, OTHERS = np.random.default_rng(0).random((2, 5, 2))
DISTANCE = np.linalg.norm(POINTS[:, None] - OTHERS, axis=-1)


def read(noise, **parameters):
    return read_noise("noise", noise, SQUARE, parameters)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        ({"r": 2, "shift": "k"}, [1 / 9, 1 / 36, 1 / 36]),
        ({"r": 0}, [1, 1, 1]),
        ({"spectrum": "k/(lam*j)"}, [2, 1 / 4, 1 / 6]),
        ({"spectrum": lambda lam: np.sqrt(lam)}, [1, 2, 2]),
        ({"spectrum": [3, "2", 1, 9]}, [3, 2, 1]),
        ({"spectrum": [3, 2]}, [3, 2, 2]),
        ({"spectrum": [3]}, [3, 0, 0]),
    ],
)
def test_weights(noise, expected):
    assert read(noise, k=2).weights(np.array([1.0, 4.0, 4.0])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("noise", "key"),
    [(SpectralNoise(r=1), "shift"), (SpectralNoise(spectrum="1 - lam"), "spectrum")],
)
def test_weights_must_be_finite_and_not_negative(noise, key):
    with pytest.raises(InputError, match=rf"noise\.{key}: mode"):
        noise.weights(np.array([0.0, 2.0]))


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 30])
def test_matern_is_the_bessel_formula(nu):
    noise = MaternNoise(length=0.3, smoothness=nu, variance=2)
    s = math.sqrt(2 * nu) * DISTANCE / 0.3
    expected = 2 * 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    assert noise.covariance(POINTS, OTHERS) == pytest.approx(expected, rel=1e-12)
    assert np.diag(noise.covariance(POINTS, POINTS)) == pytest.approx(2)
    assert noise.covariance(POINTS, OTHERS + 1e12).max() == 0


def test_matern_lengths_turn_anticlockwise():
    noise = MaternNoise(length=[2, 0.5], smoothness="inf", angle=math.pi / 6)
    along, across = [math.sqrt(3), 1], [-0.25, math.sqrt(3) / 4]  # one length each
    covariance = noise.covariance(np.zeros((1, 2)), np.array([along, across]))
    assert covariance == pytest.approx(np.full((1, 2), math.exp(-0.5)))


@pytest.mark.parametrize(
    "kernel",
    [
        "exp(-distance/L)*min(y1, y2)",
        lambda x, y: np.exp(-2 * np.hypot(*(x - y))) * np.minimum(x[1], y[1]),
    ],
)
def test_kernels(kernel):
    expected = np.exp(-2 * DISTANCE) * np.minimum.outer(POINTS[:, 1], OTHERS[:, 1])
    noise = read(KernelNoise(kernel=kernel), L=0.5)
    assert noise.covariance(POINTS, OTHERS) == pytest.approx(expected)


def test_a_kernel_that_is_narrower_than_the_mesh_still_has_an_identity():
    def identity(length):
        noise = KernelNoise(kernel=lambda x, y: np.exp(-((x - y) ** 2).sum(0) / length**2))
        return read(noise).identity()

    assert identity(1e-3) == identity(1e-3) != identity(2e-3)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"r": 1, "modes": 0}, "modes: .*1 or more"),
        ({"r": 1, "modes": "al"}, "modes: .*'all'"),
        ({"r": 1, "spectrum": [1]}, "spectrum: .*place of r"),
        ({"spectrum": [1, -1]}, "spectrum: .*0 or more"),
        ({"spectrum": [1, 1], "modes": 3}, "modes: .*lists 2"),
        ({"spectrum": "x"}, "spectrum: .*not known"),
        ({"spectrum": "1/lam"}, "spectrum: .*Rename the parameter"),
        ({"spectrum": lambda lam: math.exp(-lam)}, "spectrum: .*numpy"),
        ({"kind": "matern"}, "length: .*missing"),
        ({"kind": "matern", "length": 1, "angle": 1}, "angle: .*two lengths"),
        ({"kind": "matern", "length": 1, "smoothness": 500}, "smoothness: .*inf"),
        ({"kind": "scalar", "modes": 1}, "modes: scalar noise has no"),
        ({"kind": "kernel", "kernel": "x1"}, "kernel: .*swap"),
        ({"kind": "kernel", "kernel": "z1*z2"}, "kernel: .*not known"),
        ({"kind": "kernel", "kernel": "1/distance"}, "kernel: .*finite"),
        ({"kind": "kernel", "kernel": "distance < 0.5"}, "kernel: .*semi-definite"),
        ({"kind": "kernel", "kernel": lambda x, y: x * y}, "kernel: .*shape"),
    ],
)
def test_refusals(noise, message):
    with pytest.raises(InputError, match=rf"^noise\.{message}"):
        read(noise, lam=1)
