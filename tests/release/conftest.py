import pytest
import zmq


@pytest.fixture
def socket():
    context, made = zmq.Context(), []

    def make(kind):
        made.append(context.socket(kind))
        made[-1].rcvtimeo = 60_000
        return made[-1]

    yield make
    context.destroy(linger=0)
