"""What is running now: GPU sessions, jobs, and the backends behind the proxy."""

from coinslot.api.media.v1 import jobs_admin_pb2 as jobs_pb2
from coinslot.api.media.v1.jobs_admin_pb2_grpc import JobAdminServiceStub
from coinslot.api.proxy.v1.backends_pb2 import ListBackendsRequest
from coinslot.api.proxy.v1.backends_pb2_grpc import BackendAdminServiceStub
from coinslot.api.session.v1 import admin_pb2 as sessions_pb2
from coinslot.api.session.v1.admin_pb2_grpc import SessionAdminServiceStub
from coinslot.catalog import Catalog, Module
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Facts, Figure, Figures, Row, Table
from coinslot.console.ui.cells import Cell
from coinslot.console.ui.fields import Field, one_of
from coinslot.console.visit import Visit, url

routes = Routes("/activity")

_RECENT = Field(
    "minutes",
    "Period",
    default="60",
    choices={"60": "Last hour", "1440": "24 hours", "10080": "7 days"},
)
_CLOSE_REASONS = {
    "client": "Closed on request",
    "insufficient_credits": "Ran out of credit",
    "idle": "Closed when idle",
    "backend_error": "The GPU failed",
}


def has_sessions(catalog: Catalog) -> bool:
    return Module.JAM in catalog.modules


def _has_jobs(catalog: Catalog) -> bool:
    return catalog.runs_jobs


def session_note(session: sessions_pb2.UserSession) -> str:
    if session.queue_position:
        return f"Number {session.queue_position} in the queue"
    return _CLOSE_REASONS.get(session.close_reason) or cells.words(session.close_reason)


def close_button(visit: Visit, session: sessions_pb2.UserSession) -> Cell | None:
    form = url(
        "activity", "sessions", session.session_id, "close", user=session.user_id, next=visit.here()
    )
    return None if session.state == "closed" else cells.button("Close", form)


def cancel_button(visit: Visit, job: jobs_pb2.UserJob) -> Cell | None:
    form = url("activity", "jobs", job.id, "cancel", user=job.user_id, next=visit.here())
    return cells.button("Cancel", form) if job.status in ("queued", "running") else None


def _failures(count: int) -> Cell:
    return cells.amount(count, tone="bad" if count else "")


@routes.page("/sessions", "Sessions", when=has_sessions)
async def sessions(_: Visit) -> Page:
    show = Field("show", "Show", choices={"": "Open", "all": "All"})
    return Page("Activity", [Card("", _sessions)], filters=[show])


async def _sessions(visit: Visit) -> Blocks:
    request = sessions_pb2.ListAllSessionsRequest(
        open_only=visit.query["show"] != "all", cursor=visit.query["cursor"]
    )
    reply = await visit.api.stub(SessionAdminServiceStub).ListAllSessions(request)
    rows: list[Row] = [
        {
            "Customer": visit.customer(session.user_id),
            "State": [cells.badge(session.state), cells.note(session_note(session))],
            "Charged": cells.amount(session.charged_seconds, "s"),
            "Began": session.created_at,
            "Ended": session.closed_at,
            "": close_button(visit, session),
        }
        for session in reply.sessions
    ]
    figures = [
        Figure("Running", cells.amount(reply.running), f"of {cells.count(reply.slots, 'slot')}"),
        Figure("In the queue", cells.amount(reply.queued), "waiting for a slot"),
    ]
    empty = "No sessions here. In development, “coinslot demo” plays one."
    return [Figures(figures), Table(rows, empty, reply.next_cursor)]


@routes.form("/sessions/{id}/close", when=has_sessions)
def close(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = sessions_pb2.CloseUserSessionRequest(session_id=visit.path["id"])
        await visit.api.stub(SessionAdminServiceStub).CloseUserSession(request)
        return Done("Closed the session.")

    async def subject(visit: Visit) -> Blocks:
        request = sessions_pb2.ListAllSessionsRequest(user_id=visit.query["user"], open_only=True)
        reply = await visit.api.stub(SessionAdminServiceStub).ListAllSessions(request)
        return [
            Facts({"Customer": visit.customer(session.user_id), "Began": session.created_at})
            for session in reply.sessions
            if session.session_id == visit.path["id"]
        ]

    return Form(
        "Close a session",
        "Close the session",
        submit,
        visit.next_or(url("activity", "sessions")),
        explanation="It ends at once, and the customer pays for the time so far.",
        subject=subject,
        destructive=True,
    )


@routes.page("/jobs", "Jobs", when=_has_jobs)
async def jobs(_: Visit) -> Page:
    status = one_of("status", "open", "completed", "failed", "cancelled")
    cards = [Card("Queues", _queues, filters=[_RECENT]), Card("Jobs", _jobs, filters=[status])]
    return Page("Activity", cards)


async def _queues(visit: Visit) -> Blocks:
    request = jobs_pb2.ListJobStatisticsRequest(minutes=visit.query.whole("minutes"))
    reply = await visit.api.stub(JobAdminServiceStub).ListJobStatistics(request)
    rows: list[Row] = [
        {
            "Task": cells.words(queue.task or queue.kind),
            "Waiting now": queue.queued,
            "Running now": queue.running,
            "Completed": queue.completed,
            "Failed": _failures(queue.failed),
            "Median time": cells.duration(queue.median_seconds)
            if queue.HasField("median_seconds")
            else None,
            "Waiting since": queue.oldest_queued_at,
        }
        for queue in reply.statistics
    ]
    return Table(rows, "No job ran in this time. Try a longer one.")


async def _jobs(visit: Visit) -> Blocks:
    request = jobs_pb2.ListAllJobsRequest(
        status=visit.query["status"], cursor=visit.query["cursor"]
    )
    reply = await visit.api.stub(JobAdminServiceStub).ListAllJobs(request)
    rows: list[Row] = [
        {
            "Job": [cells.words(job.task or job.kind), cells.note(job.last_error)],
            "Customer": visit.customer(job.user_id),
            "Status": cells.badge(job.status),
            "Progress": cells.amount(round(100 * job.progress), "%")
            if job.status == "running"
            else None,
            "Cost": visit.amounts(job.costs),
            "Submitted": job.created_at,
            "": cancel_button(visit, job),
        }
        for job in reply.jobs
    ]
    return Table(rows, "No jobs here. They appear when an app submits one.", reply.next_cursor)


@routes.form("/jobs/{id}/cancel", when=_has_jobs)
def cancel(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = jobs_pb2.CancelUserJobRequest(job_id=visit.path["id"])
        await visit.api.stub(JobAdminServiceStub).CancelUserJob(request)
        return Done("Cancelled the job.")

    async def subject(visit: Visit) -> Blocks:
        request = jobs_pb2.ListAllJobsRequest(user_id=visit.query["user"], status="open", limit=500)
        return [
            Facts(
                {"Customer": visit.customer(job.user_id), "Job": cells.words(job.task or job.kind)}
            )
            for job in (await visit.api.stub(JobAdminServiceStub).ListAllJobs(request)).jobs
            if job.id == visit.path["id"]
        ]

    return Form(
        "Cancel a job",
        "Cancel the job",
        submit,
        visit.next_or(url("activity", "jobs")),
        explanation="The customer pays what they would if they had cancelled it themselves.",
        subject=subject,
        destructive=True,
    )


@routes.page("/backends", "Backends", when=lambda catalog: catalog.backends)
async def backends(_: Visit) -> Page:
    return Page("Activity", [Card("Backends", _backends, filters=[_RECENT])])


async def _backends(visit: Visit) -> Blocks:
    request = ListBackendsRequest(minutes=visit.query.whole("minutes"))
    reply = await visit.api.stub(BackendAdminServiceStub).ListBackends(request)
    rows: list[Row] = [
        {
            "Backend": [backend.name, cells.note(backend.kind)],
            "Calls": backend.calls,
            "Failed": _failures(backend.failed),
            "No room": backend.busy,
            "Bad requests": backend.refused,
            "Median wait": cells.duration(backend.median_seconds)
            if backend.HasField("median_seconds")
            else None,
            "95% waited under": cells.duration(backend.p95_seconds)
            if backend.HasField("p95_seconds")
            else None,
        }
        for backend in reply.backends
    ]
    return Table(rows, "Add a backend to the catalog to sell its calls.")
