"""Coverage-guided fuzzing of the decoders.

pip install atheris; python -m benchmarks.fuzz -max_total_time=120
"""

import contextlib
import logging
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import atheris
import numpy as np

with atheris.instrument_imports(include=["primex", "coordinator"]):
    from coordinator.collector import Collector
    from primex.acquisition.buffer import BufferEntry
    from primex.acquisition.message import AcquisitionMessage
    from primex.bus import control, free
    from primex.bus.addresses import Address
    from primex.bus.frames import BadMessage
    from primex.bus.peers import Peers
    from primex.bus.readings import pack_readings
    from primex.calibration.health.report import HealthStatistics
    from primex.drivers.free_node import FreeNode
    from primex.errors import InputError
    from primex.estimation.reading import Reading
    from primex.fusion.tick import Tick
    from primex.inputs.setup_files import load_scenario, load_topology
    from primex.methods import method_of
    from primex.methods.flooding import Parcel
    from primex.methods.node import Message
    from primex.plan import Plan
    from primex.settings import Settings
    from primex.tracks.estimators import Estimators
    from primex.tracks.factory import codec_of, free_running_tracks, tracks_in_rounds

METHODS = ("primex-consensus", "primex-exact", "primex-shares", "hybrid-consensus", "kalman-consensus")
PLANS = [
    Plan.of(load_topology("mixed6"), load_scenario(None), Settings(method, window=2)) for method in METHODS
]
CODECS = [codec_of(plan, f"{number:08}") for number, plan in enumerate(PLANS)]
TICK = Tick(3, 3 * 10**9, 0, [10**9, 2 * 10**9])
PLAIN = Reading(np.array([[4000.0], [3.0]]))
DETAILED = PLAIN._replace(delay=-(10**8), sigma=(5.0, None), position=(10.0, 20.0), heading=0.5)
DIGEST = free.Digest.of(PLANS[2])


def ignore(*arguments, **options):
    pass


# The frames are handed over directly, and no socket is opened.
SOCKETS = SimpleNamespace(open=lambda *_, **__: SimpleNamespace(subscribe=ignore), connect=ignore)


def try_frame(frame):
    """A frame is either rejected, or has finite moments and can be fused and passed on."""
    with contextlib.suppress(BadMessage):
        control.decode(frame[1:])
    if frame[:1] in (free.PLAN_TOPIC, free.STATUS_TOPIC, free.BEACON_TOPIC):
        try_as_monitor(frame)
    for plan, codec in zip(PLANS, CODECS, strict=True):
        with contextlib.suppress(BadMessage):
            fields = codec.open(frame)
            message = codec.message(frame, fields)
            density = message.density if isinstance(message, Message) else getattr(message, "base", None)
            if density and not np.isfinite(density.mean).all():
                raise AssertionError("a density with no finite mean was accepted")
            if message.sender == "radar":
                try_as_node(plan, codec, fields[2], message)


def try_as_node(plan, codec, step, message):
    if step == TICK.step:
        tracks = tracks_in_rounds("east", Estimators(plan))
        tracks.begin_step(TICK, {})
        tracks.offer()
        tracks.receive([message])
        if reply := tracks.offer():
            codec.encode(TICK.step, 2, reply)
    elif method_of(plan.settings).can_run_freely():
        tracks = free_running_tracks("east", Estimators(plan))
        node = FreeNode(tracks, plan, SimpleNamespace(publish=codec.encode, finish=ignore), None)
        node.advance(TICK.time)
        node.hear(step, message)
        # A real node starts afresh after a density that is singular to rounding.
        with contextlib.suppress(np.linalg.LinAlgError):
            node.advance(TICK.time + 10**8)
            node.advance(TICK.time + 10**9)


def try_as_monitor(frame):
    peers = Peers(SOCKETS, [])
    peers.frames = lambda: [frame]
    collector = Collector(PLANS[2], peers)
    collector.follow({name: Address("127.0.0.1", 1) for name in PLANS[2].topology.names})
    collector.on_beacon = lambda beacon: peers.compare_clocks(beacon, 0, 1.0)
    collector.read()
    if (step := collector.middle_step) is not None and (closed := collector.close(step)):
        PLANS[2].estimates(closed.states.blocks)
    with contextlib.suppress(BadMessage, InputError):
        if isinstance(setup := free.decode(frame).message, free.Setup):
            Plan.from_document(setup.plan, "a node's plan")


def seeds():
    density = PLANS[0].prior(1)
    for plan, codec in zip(PLANS, CODECS, strict=True):
        method = method_of(plan.settings)("radar", plan)
        for step in range(TICK.step + 1):
            method.begin_step(Tick(step, step * 10**9, 0), (PLAIN,))
        own = method.offer()
        for step in (2, 3, 4):
            acquiring = AcquisitionMessage("radar", 2, [BufferEntry(0, 2, 2 * 10**9, (DETAILED,))], own)
            yield from (codec.encode(step, 1, message) for message in (own, acquiring))
    yield CODECS[1].encode(3, 1, Parcel("radar", 0b1100, {2: (DETAILED, PLAIN)}, True, density))
    estimate = free.Estimate(CODECS[2].pack_code(3, 0b1100), CODECS[2].densities.pack(density), b"")
    health = HealthStatistics(PLANS[2], ["radar"]).report("radar").message()
    readings = [pack_readings((DETAILED,))]
    for message in (
        free.Status(
            "radar", b"life", [estimate], readings, 2, 99, health.searches, health.sums, {"a": 1}, {}
        ),
        free.Beacon("radar", TICK.time, [*DIGEST]),
        free.Setup("radar", PLANS[2].document(), False),
    ):
        yield free.encode(message, DIGEST.run, 3)
    yield b"d" + control.encode(control.Step(1, 0, [0], bytes(16), False, False), "run", 3, 0)
    links = control.Links(b"t", [control.Source("a", 0, "tcp://a:1", b"u")], [], 1.0, 1.0)
    yield b"d" + control.encode(links, "run", 3, 0)


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], try_frame)
        atheris.Fuzz()
