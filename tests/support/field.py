"""Small logs and networks for sensors as they are in the field."""

import numpy as np

import primex
from primex.methods.method import Method
from tests.support.folders import write
from tests.support.networks import scenario

METHODS = [name for name, kind in Method.registry.items() if kind.__module__.startswith("primex.methods")]
NEAR = scenario(q=0.1, mean=(30, 1, 40, 0), variance=1.0)


def node(position=None, **sensor):
    return {"sensor": sensor} | ({"position": list(position)} if position else {})


def network(**nodes):
    names = list(nodes)
    return {"nodes": nodes, "links": [names[k : k + 2] for k in range(len(names) - 1)]}


def replay(nodes, text, model=NEAR, truth=None, method="centralized", **format):
    return primex.simulate(
        network(**nodes),
        model,
        measurements=write("log.csv", text.strip() + "\n"),
        truth=truth and write("truth.csv", truth),
        log_format=primex.LogFormat(**format),
        method=method,
    )


def table(rows):
    """CSV from dictionaries."""
    titles = list(dict.fromkeys(key for row in rows for key in row))
    return "\n".join(
        ",".join(map(str, cells)) for cells in [titles, *([r.get(t, "") for t in titles] for r in rows)]
    )


def assert_same(a, b, within=1e-9):
    np.testing.assert_allclose(a.means, b.means, rtol=0, atol=within)
    np.testing.assert_allclose(a.covariances, b.covariances, rtol=0, atol=within)
