"""The rule for a failed forecast: try it again, then drop the member, unless too few would be left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from parsmenkf.errors import RunError

FREE = 0  # the free run's number. The members count from 1, and only they count towards min_members.


class TooFewMembers(RunError):
    """Raised before a cycle has changed anything, so the cycles before it can still be saved."""


@dataclass(frozen=True)
class Failure:
    """One attempt's."""

    member: int
    attempt: int  # from 1
    reason: str
    log: str = ""


@dataclass(frozen=True)
class FailureRule:
    retries: int
    min_members: int
    headline: str  # of the error, with {member}, {tries} and {cycle}
    remedy: str = ""
    label: Callable[[int], str] = str

    def is_final(self, failure: Failure) -> bool:
        return failure.attempt > self.retries

    def lost(self, failures: Sequence[Failure]) -> list[Failure]:
        """Return the failures that cost a member."""
        return [failure for failure in failures if self.is_final(failure) and failure.member != FREE]

    def allows(self, lost: int, live: int) -> bool:
        return live - lost >= self.min_members

    def settle(self, cycle: int, failures: Sequence[Failure], live: int) -> list[str]:
        """Return what to tell of each of all ranks' failures among `live` members, or raise TooFewMembers."""
        lost = self.lost(failures)
        if not self.allows(len(lost), live):
            first, others = lost[0], ", ".join(self.label(failure.member) for failure in lost[1:6])
            tries = "once" if first.attempt == 1 else f"{first.attempt} times"
            headline = self.headline.format(member=self.label(first.member), tries=tries, cycle=cycle)
            raise TooFewMembers(
                f"{headline}: {first.reason.rstrip('.')}.{_log(first)}\n"
                f"{f'Others failed too: {others}. ' * bool(others)}That leaves fewer than the "
                f"{self.min_members} members that min_members asks for. {self.remedy}".rstrip()
            )
        texts = []
        for failure in failures:
            fate = "It ends here" if self.is_final(failure) else "It was tried again"
            if failure in lost:
                fate = f"It is dropped, and {live - len(lost)} members go on"
            texts.append(
                f"{self.label(failure.member)} failed: {failure.reason.rstrip('.')}. {fate}.{_log(failure)}"
            )
        return texts


def _log(failure: Failure) -> str:
    return f" Its log is {failure.log}" * bool(failure.log)
