"""The agents' health reports, added up over each node's restarts."""

from collections import Counter
from collections.abc import Mapping

from coordinator.membership import Member
from primex.bus import control
from primex.calibration.health.report import Report
from primex.plan import Plan


def counts_of(sent: Mapping[str, int]) -> Counter[str]:
    """The entries of a node's tally that are fit to show."""
    return Counter(
        {
            cause[:32]: count
            for cause, count in [*sent.items()][:32]
            if type(cause) is str and cause.isprintable() and type(count) is int
        }
    )


class Reports:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.latest: dict[str, Report] = {}
        self._earlier_lives: dict[str, Report] = {}
        self._authors: dict[str, Member] = {}
        self._waiting: dict[Member, Report] = {}

    def receive(self, member: Member, message: control.Health) -> None:
        """Raises BadMessage. The report waits for the end of the step, which may never come."""
        self._waiting[member] = Report.from_message(message, member.name, self._plan)

    def end_step(self) -> None:
        for member, report in self._waiting.items():
            name = member.name
            if self._authors.get(name, member) is not member:
                self._earlier_lives[name] = self.latest[name]
            earlier = self._earlier_lives.get(name)
            self._authors[name] = member
            self.latest[name] = report.after(earlier) if earlier else report
        self._waiting.clear()
