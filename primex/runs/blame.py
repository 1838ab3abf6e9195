"""Who is to blame when sensors complain.

One bad sensor drags the track, and then all complain. So the last readings are filtered again, without
one sensor or with one setting changed, until they fit.
"""

from collections import Counter
from collections.abc import Mapping, Sequence, Set

import numpy as np

from primex.fusion.plan import Plan
from primex.health import warnings
from primex.health.diagnosis import Complaint
from primex.health.grouping import grouped, without_causes
from primex.health.warnings import Notice
from primex.runs.inquiry import MOST_SUSPECTS, Inquiry
from primex.runs.replay import Moment, latest

_MOST_SENSORS = 10
_MOST_READINGS = 600


def blame(
    plan: Plan, moments: Sequence[Moment], complaints: Mapping[str, Complaint], known: Set[str] | None
) -> list[Notice]:
    """`complaints` are the nodes' own, the worst first.

    `known` is None the first time. Later it holds the sensors that have been blamed, which are left out.
    """
    plain = {name: each for name, each in complaints.items() if each.is_plain_to_see}
    notices = grouped(plan, plain)
    bad = {*(known or ()), *plain}
    heard = Counter(name for moment in moments for name in moment.readings if name not in bad)
    suspects = [name for name in complaints if name in heard][: MOST_SUSPECTS + 1]
    sensors = [*dict.fromkeys([*suspects, *(name for name, _ in heard.most_common())])][:_MOST_SENSORS]
    others = {name: each for name, each in complaints.items() if name not in plain}
    if not sensors:
        return notices + grouped(plan, others)
    try:
        inquiry = Inquiry(plan, latest(moments, sensors, _MOST_READINGS), sensors, [*others])
        if not inquiry.as_given.fits and (found := inquiry.explain()):
            return notices + found
        # Other sensors go on complaining for a while after a fault ends, and for as long as a bad sensor
        # drags the track, so their complaints need no warning of their own.
        if plain or known is not None or not others:
            return notices
        if inquiry.as_given.fits and max(each.mean_square for each in others.values()) > 4:
            return [warnings.nodes_misfit(inquiry.in_order(others), plan.acquires)]
    except np.linalg.LinAlgError:  # Wild readings can break a replay. The nodes' complaints are used.
        pass
    return notices + grouped(plan, without_causes(others) if len(others) > 1 else others)
