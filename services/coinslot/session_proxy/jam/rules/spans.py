"""Arithmetic on spans of time."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple


class Span(NamedTuple):
    began_at: datetime
    ended_at: datetime


def merged(spans: Iterable[Span]) -> tuple[Span, ...]:
    """The same moments, as spans that are in order and don't touch."""
    result: list[Span] = []
    for span in sorted(spans):
        if result and span.began_at <= result[-1].ended_at:
            result[-1] = Span(result[-1].began_at, max(result[-1].ended_at, span.ended_at))
        else:
            result.append(span)
    return tuple(result)


def overlap(spans: Iterable[Span], within: Span) -> timedelta:
    """How much of `within` is covered by the spans, which must be merged."""
    lengths = (min(s.ended_at, within.ended_at) - max(s.began_at, within.began_at) for s in spans)
    return sum((length for length in lengths if length > timedelta(0)), timedelta(0))


def gaps(spans: Iterable[Span], within: Span) -> tuple[Span, ...]:
    """The parts of `within` that no span covers."""
    begun = (span for span in spans if span.began_at < min(span.ended_at, within.ended_at))
    covered = merged([Span(within.began_at, within.began_at), *begun])
    ends = [*(span.began_at for span in covered[1:]), within.ended_at]
    found = (Span(span.ended_at, end) for span, end in zip(covered, ends, strict=True))
    return tuple(gap for gap in found if gap.began_at < gap.ended_at)
