"""Coverage-guided fuzzing of the decoders.

pip install atheris; python -m benchmarks.fuzz -max_total_time=120
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["primex"]):
    from primex.bus import control
    from primex.bus.frames import BadMessage
    from primex.estimation.reading import Reading
    from primex.fusion.plan import Plan
    from primex.fusion.tick import Tick
    from primex.inputs.setup_files import load_scenario, load_topology
    from primex.methods.exact import Parcel
    from primex.methods.node import Message
    from primex.settings import Settings
    from primex.tracks.track import Track, codec_of

PLANS = [
    Plan(load_topology("mixed6"), load_scenario(None), Settings(method, window=2))
    for method in ("primex-consensus", "primex-exact")
]
CODECS = [codec_of(plan) for plan in PLANS]
TICK = Tick(3, 3 * 10**9, 0, [10**9, 2 * 10**9])


def try_frame(frame):
    """A frame is either rejected, or has finite moments and can be fused and passed on."""
    with contextlib.suppress(BadMessage):
        control.decode(frame[1:])
    for plan, codec in zip(PLANS, CODECS, strict=True):
        with contextlib.suppress(BadMessage):
            fields = codec.open(frame)
            message = codec.message(frame, fields)
            density = message.density if isinstance(message, Message) else message.base
            if density and not np.isfinite(density.mean).all():
                raise AssertionError("a density with no finite mean was accepted")
            if fields[2] == TICK.step and message.sender == "radar":
                node = Track("east", plan)
                node.begin_step(TICK)
                node.offer()
                node.receive([message])
                if reply := node.offer():
                    codec.encode(TICK.step, 2, reply)


def seeds():
    density = PLANS[0].prior(1)
    yield CODECS[0].encode(3, 1, Message("radar", 0b1100, density))
    yield CODECS[1].encode(
        3, 1, Parcel("radar", 0b1100, {2: (Reading(np.array([[4000.0], [3.0]])),)}, True, density)
    )
    yield b"d" + control.encode(control.Step(1, 0, [0], bytes(16), False, False), "run", 3, 0)
    links = control.Links(b"t", [control.Source("a", 0, "tcp://a:1", b"u")], [], 1.0, 1.0)
    yield b"d" + control.encode(links, "run", 3, 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], try_frame)
        atheris.Fuzz()
