import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from spdefenics.noise.streams import Philox

WORD = 2**32 - 1


def philox(counter, key):
    (c0, c1, c2, c3), (k0, k1) = counter, key
    for _ in range(10):
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = p1 >> 32 ^ c1 ^ k0, p1 & WORD, p0 >> 32 ^ c3 ^ k1, p0 & WORD
        k0, k1 = (k0 + 0x9E3779B9) & WORD, (k1 + 0xBB67AE85) & WORD
    return c0, c1, c2, c3


def draw(name, size, width, first, step):
    stream = Philox(name, size, width)
    stream.seek(first)
    stream.draw(step)
    return stream.normals


def test_the_reference_philox_gives_the_published_answers():
    assert philox((0, 0, 0, 0), (0, 0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    assert philox((WORD,) * 4, (WORD,) * 2) == (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**62), st.integers(0, 2**40), st.integers(0, WORD), st.integers(1, 21))
def test_normals_are_box_muller_of_philox(seed, first, step, size):
    key = np.random.SeedSequence(seed, spawn_key=(3,)).generate_state(2).tolist()
    expected = np.empty((size + 1, 8))
    for pair in range((size + 1) // 2):
        for lane, sample in enumerate(range(first, first + 8)):
            c0, c1, c2, c3 = philox((pair, step, sample & WORD, sample >> 32), key)
            u, v = (((high << 32 | low) >> 12) + 0.5 for high, low in ((c0, c1), (c2, c3)))
            angle = np.pi / 2 * (v / 2**52 - 0.5)
            point = np.sqrt(-2 * np.log(u / 2**52)) * np.array([np.cos(angle), np.sin(angle)])
            expected[2 * pair : 2 * pair + 2, lane] = (-1) ** (c3 & 1) * point[
                :: -1 if c3 & 2 else 1
            ]
    np.testing.assert_allclose(draw((seed, 3), size, 8, first, step), expected[:size], atol=1e-14)


def test_a_sample_does_not_depend_on_its_block():
    assert np.array_equal(draw((5,), 9, 64, 100, 7)[:, 13:21], draw((5,), 9, 8, 113, 7))


def test_normals_are_independent_and_normal():
    z = draw((1,), 2000, 256, 0, 1)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    others = [
        draw((1,), 2000, 256, 0, 2),
        draw((2,), 2000, 256, 0, 1),
        draw((1, 1), 2000, 256, 0, 1),
    ]
    for other in (np.roll(z, 1, 0), np.roll(z, 1, 1), *others):
        for power in (1, 2):
            assert (
                abs(np.corrcoef(z.ravel() ** power, other.ravel() ** power)[0, 1]) < 4 / z.size**0.5
            )
