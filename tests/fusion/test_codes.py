import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import primex
from primex.fusion.codes import Codebook, bits

codes = st.integers(0, 2**200)


@given(codes, codes)
def test_gcd_and_lcm_are_and_and_or(a, b):
    A, B = primex.to_primes(a), primex.to_primes(b)
    assert primex.from_primes(math.gcd(A, B)) == a & b
    assert primex.from_primes(math.lcm(A, B)) == a | b


def test_known_products():
    assert [primex.to_primes(code) for code in (0, 0b101, 0b111111, 1 << 99)] == [1, 10, 30030, 541]


@pytest.mark.parametrize("product", [0, -6, 4, 18])
def test_a_number_that_is_no_code_is_refused(product):
    with pytest.raises(primex.InputError, match="distinct primes"):
        primex.from_primes(product)


@given(st.integers(0, 5), st.lists(st.tuples(st.integers(1, 7), st.sets(st.integers(0, 2))), max_size=12))
def test_a_code_behaves_as_a_set_of_steps_and_sensors(window, moves):
    reliabilities = [0.5, 2.0, 8.0]
    book, code, held, step = Codebook([1.0, 0.25], reliabilities, window), 0b10, set(), -1
    for gap, sensors in moves:
        step += gap
        code = book.advanced(code, gap, step) | sum(1 << book.bit(sensor) for sensor in sensors)
        held = {(k, s) for k, s in held if not window or k > step - window} | {(step, s) for s in sensors}
        has_prior = not window or step - window < 0
        assert code & 0b11 == 0b10 * has_prior
        assert {(step - age, s) for age, s in map(book.source, bits(code & ~0b11))} == held
        assert book.reliability(code) == sum(reliabilities[s] for _, s in held) + 0.25 * has_prior
        assert code.bit_length() <= book.length(step)


@pytest.mark.long
@pytest.mark.parametrize("method", ["primex-consensus", "primex-exact"])
def test_message_size_stays_flat_only_with_a_window(method):
    def late_over_early(window):
        a, b, c = (
            primex.simulate("line5", method=method, window=window, steps=n).summary["bytes_sent"]
            for n in (260, 320, 380)
        )
        return (c - b) / (b - a)

    assert late_over_early(16) == 1
    assert late_over_early(0) > 1.05
