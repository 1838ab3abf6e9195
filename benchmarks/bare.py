"""The floor for `launch`: bare pyzmq processes with the same links, barrier and sizes, computing nothing.

Run as a script, it reads [sources of each node, steps, rounds, message size] as JSON on standard
input, and prints the seconds per step.
"""

import json
import multiprocessing
import resource
import sys
import time

import zmq

CONTROL, REPORT, STATE = bytes(26), bytes(24), bytes(160)


def node(number, sources, listeners, steps, rounds, size, pipe):
    context = zmq.Context()
    publisher, subscriber, control = (context.socket(kind) for kind in (zmq.XPUB, zmq.SUB, zmq.DEALER))
    pipe.send(publisher.bind_to_random_port("tcp://127.0.0.1"))
    coordinator, ports = pipe.recv()
    subscriber.subscribe(b"d")
    subscriber.subscribe(b"m%d" % number)
    for source in sources:
        subscriber.connect(f"tcp://127.0.0.1:{ports[source]}")
    control.connect(f"tcp://127.0.0.1:{coordinator}")
    while listeners:
        listeners -= publisher.recv().startswith(b"\1m")
    control.send(REPORT)
    message = b"d" * size
    for _ in range(steps):
        for turn in range(rounds + 1):
            control.recv()
            for _ in sources if turn else ():
                subscriber.recv()
            if turn < rounds:
                publisher.send(message)
            control.send(REPORT if turn < rounds else STATE)
    context.destroy(linger=1000)


def seconds_per_step(sources, steps, rounds, size):
    fork = multiprocessing.get_context("fork")
    pipes = [fork.Pipe() for _ in sources]
    nodes = [
        fork.Process(
            target=node,
            args=(k, own, sum(k in s for s in sources), steps, rounds, size, pipes[k][1]),
            daemon=True,
        )
        for k, own in enumerate(sources)
    ]
    for process in nodes:
        process.start()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.rcvtimeo = 30_000
        addresses = router.bind_to_random_port("tcp://127.0.0.1"), [ours.recv() for ours, _ in pipes]
        for ours, _ in pipes:
            ours.send(addresses)
        identities = [router.recv_multipart()[0] for _ in nodes]
        more = int(zmq.SNDMORE)
        began = time.perf_counter()
        for _ in range(steps * (rounds + 1)):
            for identity in identities:
                router.send(identity, more)
                router.send(CONTROL)
            for _ in identities:
                router.recv()
                router.recv()
        return (time.perf_counter() - began) / steps


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print(seconds_per_step(*json.load(sys.stdin)))
