"""How a task's job can be refused, or fail."""

from coinslot.chassis.errors import Error, Forbidden, Invalid, Transient


class UnknownTask(Invalid):
    code = "UNKNOWN_TASK"


class FeatureRequired(Forbidden):
    code = "FEATURE_REQUIRED"


class ServerBusy(Transient):
    """The server did not take the job, so it is safe to submit it again."""

    def __init__(self, detail: str, retry_after_seconds: float = 0) -> None:
        super().__init__(detail)
        self.retry_after_seconds = retry_after_seconds


class ServerUnreachable(ServerBusy):
    pass


# The user sees the detail of an `Invalid`. Of the others, the detail goes to the log alone.


class InputRefused(Invalid):
    code = "INPUT_REFUSED"


class OutputTooLarge(Invalid):
    code = "OUTPUT_TOO_LARGE"
    default_detail = "The output is larger than this server keeps."


class TaskFailed(Error):
    code = "TASK_FAILED"
    default_detail = "The model could not complete the job."


class TaskUnavailable(Error):
    code = "TASK_UNAVAILABLE"
    default_detail = "No server was free to run the job."


class TaskTimedOut(Error):
    code = "TASK_TIMED_OUT"
    default_detail = "The job took too long."


class TaskLost(Error):
    code = "TASK_LOST"
    default_detail = "Contact with the server that had the job was lost."


class OutputUnavailable(Error):
    code = "OUTPUT_UNAVAILABLE"
    default_detail = "The output could not be fetched."
