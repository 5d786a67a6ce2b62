"""The pure rules of a session."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coinslot.session_proxy.jam.rules import charging, outages, queueing, running, spans, warming
from coinslot.session_proxy.jam.rules.credit import Credit, CreditWarning, Reading, ReadingReply
from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.running import Peek
from coinslot.session_proxy.jam.rules.session import (
    CloseReason,
    QueueEntry,
    Session,
    State,
    WarmupProgress,
)
from coinslot.session_proxy.jam.rules.spans import Span

T0 = datetime(2030, 1, 1, tzinfo=UTC)
GRACE = timedelta(seconds=10)


def at(seconds):
    return T0 + timedelta(seconds=seconds)


def run(start, activity, window=600, **more):
    """The backend's clock is nowhere near ours."""
    start_us, activity_us = round(start * 1e6), round(activity * 1e6)
    return Run(start_us, activity_us, at(activity), timedelta(seconds=window), **more)


def given_slot():
    return queueing.given_slot(
        Session(uuid4(), uuid4(), T0, T0, QueueEntry(0, T0), Credit(600_000)), T0, waited=False
    )


def active(activity=0, window=600):
    session = warming.succeeded(given_slot(), run(0, 0, window), 2, T0)
    return replace(queueing.polled(session, T0), meter=Meter(run(0, activity, window)))


def metered(runs):
    meter = Meter(runs[0])
    for seen in runs[1:]:
        meter = meter.observe(seen)
    return meter


@pytest.mark.parametrize(
    ("peeks", "used_milli"),
    [
        pytest.param([(5, 5)], 0, id="no activity"),
        pytest.param([(5, 5), (5, 17.25)], 12_250, id="up to the last activity"),
        pytest.param([(0, 1.999999)], 1999, id="rounded down"),
        pytest.param([(0, 9), (0, 9)], 9000, id="a repeat"),
        pytest.param([(0, 9), (0, 4)], 9000, id="an overtaken peek"),
        pytest.param([(0, 9), (70, 73)], 12_000, id="not the gap before a new container"),
        pytest.param([(0, 9), (70, 73), (0, 11)], 12_000, id="a late peek of the old container"),
        pytest.param([(0, 1), (5, 7), (20, 24)], 7000, id="three containers"),
        pytest.param([(0, 0.0006), (5, 5.0006)], 1, id="rounded once, not for each container"),
        pytest.param([(0, 9), (70, 9)], 9000, id="a container started after the close"),
    ],
)
def test_use_is_counted_from_the_backends_timestamps(peeks, used_milli):
    assert metered([run(*peek) for peek in peeks]).used_milli == used_milli


@given(st.permutations([(0, 0), (0, 3), (0, 8), (20, 20), (20, 26), (50, 51)]))
def test_no_order_of_peeks_overcharges_or_turns_the_meter_back(peeks):
    runs = [run(*peek) for peek in peeks]
    used = [metered(runs[: count + 1]).used_milli for count in range(len(runs))]
    assert used == sorted(used)
    assert used[-1] <= 15_000


@given(st.lists(st.integers(0, 100)), st.lists(st.tuples(st.integers(0, 100), st.integers(1, 30))))
def test_the_meter_counts_each_second_before_the_last_activity_that_is_in_no_outage(calls, downs):
    meter, used = Meter(run(0, 0)), [0]
    for second in sorted(calls):
        known = [Span(at(start), at(start + length)) for start, length in downs if start < second]
        meter = meter.excluding(known).observe(run(0, second))
        used.append(meter.used_milli)
    down = {second for start, length in downs for second in range(start, start + length)}
    assert used[-1] == 1000 * len(set(range(max(calls, default=0))) - down)
    assert used == sorted(used)


def test_every_gap_in_the_replicas_uptime_is_an_outage():
    up = [(10, 30), (20, 40), (25, 26), (40.1, 50), (50, 60), (65, 65), (70, 80), (95, 99)]
    found = spans.gaps([Span(at(a), at(b)) for a, b in up], Span(at(0), at(90)))
    assert found == tuple((at(a), at(b)) for a, b in [(0, 10), (40, 40.1), (60, 70), (80, 90)])


def test_an_app_that_keeps_getting_its_container_replaced_loses_the_session():
    session, states = active(), []
    for start in range(10, 70, 10):
        session = running.peeked(
            session, Peek(run(start, start), at(start)), at(start), contended=False
        )
        states.append(session.close_reason)
    assert states == [None] * 5 + [CloseReason.BACKEND_ERROR]


def test_a_call_that_fails_while_others_are_served_is_no_outage():
    session = outages.call_served(active(), at(8), jam_call=True, chunk=True)
    assert outages.call_failed(session, at(1), at(31)) == session


@pytest.mark.parametrize(("late", "interrupted"), [(12, False), (1.5, False), (0.2, True)])
def test_the_time_until_coinslot_learns_that_the_gpu_is_ready_is_free(late, interrupted):
    meter = warming.succeeded(given_slot(), run(0, 0), 2, at(late), interrupted=interrupted).meter
    assert meter.observe(run(0, late + 3)).used_milli == 3000


def test_a_slow_reply_does_not_make_a_session_look_less_idle():
    meter = Meter(run(0, 10)).observe(replace(run(0, 10), active_at=at(12)))
    assert meter.idle_milli(at(30)) == 20_000


@pytest.mark.parametrize(
    ("remaining_milli", "in_grace", "warning"),
    [
        (60_000, False, ""),
        (59_999, False, "low"),
        (30_000, False, "low"),
        (29_999, False, "urgent"),
        (0, False, "urgent"),
        (0, True, "grace"),
    ],
)
def test_the_warning_follows_the_credit_left(remaining_milli, in_grace, warning):
    assert CreditWarning.at(remaining_milli, in_grace=in_grace) == warning


@pytest.mark.parametrize(
    ("window", "claimed", "contended", "limit"),
    [
        (600, True, False, 570),
        (600, True, True, 120),
        (600, False, False, 90),
        (20, True, True, 15),
    ],
)
def test_silence_closes_a_session_at_its_limit_and_not_before(window, claimed, contended, limit):
    session = replace(active(window=window), warmup=WarmupProgress(claimed=claimed))
    before, after = (
        running.peeked(session, Peek(run(0, 0, window), at(now)), at(now), contended=contended)
        for now in (limit - 0.001, limit)
    )
    assert (before.close_reason, after.close_reason) == (None, CloseReason.IDLE)


@pytest.mark.parametrize("window", [600, 20])
def test_an_idle_close_comes_while_the_container_can_still_be_told(window):
    silent = run(0, 0, window)
    assert silent.can_be_called(silent.close_by + timedelta(seconds=1))
    assert not silent.can_be_called(at(window - 0.5))


def test_an_outage_is_counted_from_the_first_unanswered_peek_in_a_row():
    session = running.peek_failed(running.peek_failed(active(), at(100)), at(159))
    assert session.state is State.ACTIVE
    assert running.peek_failed(session, at(160)).close_reason is CloseReason.BACKEND_ERROR
    answered = running.peeked(session, Peek(run(0, 0), at(159)), at(159), contended=False)
    assert running.peek_failed(answered, at(160)).state is State.ACTIVE


def test_one_unanswered_peek_at_the_end_of_the_window_closes_the_session():
    assert running.peek_failed(active(), at(570)).close_reason is CloseReason.BACKEND_ERROR


def test_a_top_up_that_leaves_nothing_over_does_not_restart_the_grace():
    session = charging.billed(active(70), 1, ReadingReply(60_000, 0, 0), at(70), GRACE)
    session = charging.billed(session, 2, ReadingReply(61_000, 0, 0), at(79), GRACE)
    assert session.state is State.ACTIVE
    session = charging.billed(session, 3, ReadingReply(62_000, 0, 0), at(80), GRACE)
    assert session.close_reason is CloseReason.INSUFFICIENT_CREDITS


def test_an_overtaken_receipt_does_not_undo_a_top_up():
    session = charging.billed(active(70), 2, ReadingReply(70_000, 0, 90_000), at(71), GRACE)
    assert charging.billed(session, 1, ReadingReply(60_000, 0, 0), at(70), GRACE) == session


def test_the_last_reading_of_a_cut_off_session_leaves_out_the_grace():
    session = charging.billed(active(80), 1, ReadingReply(60_000, 0, 0), at(80), timedelta(0))
    assert charging.reading(session, at(81)) == Reading(1, 60_000, final=True)


def test_the_meter_stands_still_once_the_slot_is_given_up():
    session = running.released(
        active(5).closed(CloseReason.CLIENT, at(6)), [Peek(run(0, 6), at(6))], at(6)
    )
    later = running.peeked(
        running.released(session, [Peek(run(0, 9), at(9))], at(9)),
        Peek(run(0, 9), at(9)),
        at(9),
        contended=False,
    )
    assert charging.reading(later, at(9)).used_milli == 6000


def test_the_first_reason_to_close_stands():
    session = active().closed(CloseReason.IDLE, at(1)).closed(CloseReason.CLIENT, at(2))
    assert (session.close_reason, session.closed_at) == (CloseReason.IDLE, at(1))


def test_a_warm_up_that_ends_after_the_close_does_not_open_the_session_again():
    session = warming.succeeded(given_slot().closed(CloseReason.CLIENT, at(1)), run(0, 0), 2, at(2))
    assert (session.state, session.meter, session.due_at) == (State.CLOSED, None, at(2))


@pytest.mark.parametrize(
    ("began", "grace_ends", "due"), [(0, None, 5), (6.2, None, 10), (6, 8, 8), (9, 8, 10)]
)
def test_the_next_tick_is_on_the_beat_or_at_a_deadline_before_it(began, grace_ends, due):
    session = replace(active(), credit=Credit(0, grace_ends_at=grace_ends and at(grace_ends)))
    assert running.ticked(session, at(began), timedelta(seconds=5)).due_at == at(due)
