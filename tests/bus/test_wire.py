import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from primex import Gaussian
from primex.bus import control
from primex.bus.densities import DensityFormat
from primex.bus.frames import BadMessage
from primex.estimation.reading import Reading
from primex.methods.flooding import Parcel
from primex.methods.node import Message
from primex.tracks.factory import codec_of
from tests.support.networks import POSITION, plan_of

RUN = "0123abcd"
PLAN, EXACT = plan_of("mixed6"), plan_of("mixed6", method="primex-exact")
PARCEL = Parcel(
    "radar",
    0b1101,
    {2: (Reading(np.array([[1.5], [2.5]])), Reading(np.array([[3.0], [0.0]])))},
    True,
    PLAN.prior(1),
)
SAMPLES = [(PLAN, Message("radar", 0b1101, PLAN.prior(1))), (EXACT, PARCEL)]

anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=3)
    | st.binary(max_size=120),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)


def assert_sound_or_rejected(plan, frame):
    codec = codec_of(plan, RUN)
    with contextlib.suppress(BadMessage):
        message = codec.message(frame, codec.open(frame))
        density = message.density if isinstance(message, Message) else message.base
        if density:
            assert np.isfinite(density.block).all()
            np.linalg.cholesky(density.information)
        for bit, readings in getattr(message, "readings", {}).items():
            assert message.code >> bit & 1
            assert np.isfinite([reading.values for reading in readings]).all()


def test_a_frame_is_laid_out_as_the_protocol_page_says():
    density = Gaussian(
        np.array([[4.0, 1, 0, 0, 10], [1, 5, 0, 0, 20], [0, 0, 6, 2, 30], [0, 0, 2, 7, 40]]), PLAN.origin
    )
    frame = codec_of(PLAN, RUN).encode(2, 3, Message("radar", 0x1005, density))
    numbers = np.array([4, 1, 0, 0, 5, 0, 0, 6, 2, 7, 10, 20, 30, 40], "<f8").tobytes()
    assert frame == b"d" + msgpack.packb([1, RUN, 2, 3, "radar", b"\x05\x10", numbers])


def test_a_parcel_survives_the_wire():
    codec = codec_of(EXACT, RUN)
    frame = codec.encode(0, 1, PARCEL)
    back = codec.message(frame, codec.open(frame))
    assert (back.sender, back.code, back.wants_base, list(back.readings)) == ("radar", 0b1101, True, [2])
    assert back.contents(EXACT.table, 0) == PARCEL.contents(EXACT.table, 0)
    np.testing.assert_array_equal(back.base.block, PARCEL.base.block)


@given(st.lists(st.text("aé語", min_size=1, max_size=64), min_size=1, unique=True), st.integers(0, 10**5))
def test_counted_bytes_are_the_frames_bytes(names, step):
    plan = plan_of({"nodes": {name: {"sensor": POSITION} for name in names}})
    codec, messages = codec_of(plan), [Message(name, 1, plan.prior(1)) for name in names]
    assert codec.size(step, 1, messages) == sum(len(codec.encode(step, 1, message)) for message in messages)


@given(st.integers(1, 9), st.integers(0, 10**6), st.floats(-3, 6))
def test_the_pivot_check_agrees_with_the_eigenvalues(n, seed, shift):
    noise = np.random.default_rng(seed).normal(size=(n, n))
    Y, format = (noise + noise.T) / 2 + shift * np.eye(n), DensityFormat(n)
    packed = format.pack(Gaussian(np.column_stack([Y, np.ones(n)]), np.zeros(n)))
    if np.linalg.eigvalsh(Y).min() > 0:
        np.testing.assert_array_equal(format.block(format.check(packed))[:, :n], Y)
    else:
        with pytest.raises(BadMessage, match="not positive definite"):
            format.check(packed)


@pytest.mark.parametrize("Y", [[[5e-324, 0], [0, 1]], [[1, 1], [1, 1 + 2e-16]]])
def test_a_matrix_that_is_singular_to_rounding_is_rejected(Y):
    format = DensityFormat(2)
    with pytest.raises(BadMessage, match="not positive definite"):
        format.check(format.pack(Gaussian(np.column_stack([Y, np.ones(2)]), np.zeros(2))))


@settings(max_examples=500)
@given(st.sampled_from(SAMPLES), st.data())
def test_damaged_bytes_are_rejected_or_sound(sample, data):
    frame = bytearray(codec_of(sample[0], RUN).encode(0, 1, sample[1]))
    for _ in range(data.draw(st.integers(1, 3))):
        frame[data.draw(st.integers(0, len(frame) - 1))] = data.draw(st.integers(0, 255))
    assert_sound_or_rejected(sample[0], bytes(frame))


@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), st.integers(0, 8), anything)
def test_any_value_in_any_field_is_rejected_or_sound(sample, place, value):
    fields = msgpack.unpackb(codec_of(sample[0], RUN).encode(0, 1, sample[1])[1:])
    fields[place : place + 1] = [value]
    assert_sound_or_rejected(sample[0], b"d" + msgpack.packb(fields))


@pytest.mark.parametrize(("plan", "message"), SAMPLES)
def test_every_truncation_is_rejected(plan, message):
    codec = codec_of(plan, RUN)
    frame = codec.encode(0, 1, message)
    for length in range(len(frame)):
        with pytest.raises(BadMessage, match="malformed"):
            codec.open(frame[:length])


@given(st.lists(anything, max_size=4))
def test_a_control_frame_needs_its_exact_fields(body):
    frame = msgpack.packb([1, RUN, 0, 0, "round", *body])
    if list(map(type, body)) == [bytes, bool]:
        assert control.decode(frame).message == control.Round(*body)
    else:
        with pytest.raises(BadMessage):
            control.decode(frame)


SOURCE, LISTENER = ["a", 4, "tcp://west:1", b"u"], ["b", b"v"]
DOCUMENTED = [
    (control.Hello(name="a", address="tcp://west:1", pid=7), ["hello", "a", "tcp://west:1", 7]),
    (control.Welcome(plan={"k": 1}), ["welcome", {"k": 1}]),
    (
        control.Links(
            token=b"t",
            sources=[control.Source(name="a", place=4, address="tcp://west:1", token=b"u")],
            listeners=[control.Listener(name="b", token=b"v")],
            timeout=1.0,
            wait=10.0,
        ),
        ["links", b"t", [SOURCE], [LISTENER], 1.0, 10.0],
    ),
    (control.Linked(missing=["b"]), ["linked", ["b"]]),
    (
        control.Step(traced=False, last=True, readings=b"z", earlier=[6], start=5, time=9),
        ["step", 9, 5, [6], b"z", True, False],
    ),
    (control.Round(senders=b"\5", last=False), ["round", b"\5", False]),
    (control.Report(size=80), ["report", 80]),
    (control.State(size=0, code=b"c", density=b"d", rejected={"x": 1}), ["state", 0, b"c", b"d", {"x": 1}]),
    (control.Shares(packed=b"s"), ["shares", b"s"]),
    (control.Ping(), ["ping"]),
    (control.Pong(), ["pong"]),
    (control.Stop(), ["stop"]),
    (control.Refused(reason="no"), ["refused", "no"]),
    (control.Failed(reason="no"), ["failed", "no"]),
    (control.Watch(wants_rounds=True), ["watch", True]),
    (control.Event(content={"type": "end"}), ["event", {"type": "end"}]),
]


@pytest.mark.parametrize(("message", "fields"), DOCUMENTED)
def test_a_control_frame_is_laid_out_as_the_protocol_page_says(message, fields):
    frame = msgpack.packb([1, RUN, 2, 3, *fields])
    assert control.encode(message, RUN, 2, 3) == frame
    assert control.decode(frame) == control.Envelope(RUN, 2, 3, message)


@pytest.mark.parametrize("row", [SOURCE[:3], [*SOURCE, 1], SOURCE[::-1], "abcd", None])
def test_a_row_needs_its_exact_fields(row):
    with pytest.raises(BadMessage, match="wrong shape"):
        control.decode(msgpack.packb([1, RUN, 0, 0, "links", b"t", [row], [LISTENER], 1.0, 1.0]))
