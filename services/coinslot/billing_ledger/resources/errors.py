"""Why a resource is not given or changed."""

from coinslot.chassis.errors import Conflict, Forbidden, Invalid, NotFound


class NotApproved(Forbidden):
    code = "NOT_APPROVED"
    default_detail = "An administrator must approve you for billing by invoice."


class UnknownPlan(Invalid):
    code = "UNKNOWN_PLAN"


class ResourceNotFound(NotFound):
    default_detail = "There is no such resource."


class SoldOut(Conflict):
    code = "SOLD_OUT"
    default_detail = "Every slot is reserved."


class AlreadyReserved(Conflict):
    code = "ALREADY_RESERVED"
    default_detail = "You have a slot already, and an account can use only one at a time."
