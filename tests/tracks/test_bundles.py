"""The bundle on the wire: its documented form, its splitting, and bad ones."""

import contextlib

import msgpack
import pytest

from agents.links import Publisher, Subscriber
from primex import limits
from primex.bus.addresses import LOOPBACK, Address
from primex.bus.control import Source
from primex.bus.frames import BadMessage
from primex.bus.sockets import Sockets
from primex.methods.node import Message
from primex.tracks.bundle import Bundle, Part
from primex.tracks.factory import codec_of
from tests.support.commands import wait_until
from tests.support.networks import plan_of

PLAN = plan_of("line5")
CODEC = codec_of(PLAN)


def bundle_of(count):
    return Bundle("n0", [Part(f"{k:064}", k % 3, Message("n0", 1, PLAN.prior(1))) for k in range(count)])


def decoded(frame):
    return CODEC.message(frame, CODEC.open(frame))


def test_a_part_holds_the_fields_of_a_one_target_frame():
    bundle = bundle_of(2)
    (frame,) = CODEC.frames(5, 1, bundle)
    single = msgpack.unpackb(CODEC.encode(1, 1, bundle.parts[1].message)[1:])
    *start, to_come, parts = msgpack.unpackb(frame[1:])
    assert (frame[:1], start[2:], to_come) == (b"b", [5, 1, "n0"], 0)
    assert parts[1] == [bundle.parts[1].label, 1, b"d", single[5:]]


def test_a_long_bundle_crosses_a_socket_in_as_few_frames_as_fit():
    bundle = bundle_of(7000)
    frames = CODEC.frames(5, 1, bundle)
    assert len(frames) == 2
    assert limits.MESSAGE_BYTES - 1000 < len(frames[0]) <= limits.MESSAGE_BYTES
    assert CODEC.size(5, 1, [bundle]) == sum(map(len, frames))
    with contextlib.closing(Sockets(None)) as sockets:
        publisher, subscriber = Publisher(sockets, Address(LOOPBACK, 0)), Subscriber(sockets, CODEC, b"x")
        subscriber.connect([Source("n0", 0, str(publisher.address), b"y")])
        wait_until(lambda: publisher.read_subscriptions() or publisher.is_heard(b"x", b"y"))
        for frame in frames:
            publisher.socket.send(frame)
        (arrived,) = subscriber.collect(5, 1, ["n0"], 30)
        publisher.socket.send(CODEC.frames(5, 2, bundle)[0])
        assert subscriber.collect(5, 2, ["n0"], 0.3) == []
    assert [part[:2] for part in arrived.parts] == [part[:2] for part in bundle.parts]
    assert subscriber.rejected == {"missing": 1}


@pytest.mark.parametrize(
    ("place", "value"), [(0, 7), (1, 6), (1, -1), (2, b"b"), (2, b"?"), (3, []), (3, None)]
)
def test_a_bad_part_is_rejected(place, value):
    fields = msgpack.unpackb(CODEC.encode(5, 1, bundle_of(1))[1:])
    fields[6][0][place] = value
    with pytest.raises(BadMessage):
        decoded(b"b" + msgpack.packb(fields))
