"""What users do on a release before its data is dumped."""

import socket
from datetime import datetime

from coinslot.chassis.events.bus import STREAM
from tests.clock import eventually
from tests.fakes.stripe.server import down, post_event
from tests.release.snapshot import PUBLIC_URL, WORKER
from tests.stack import ok

PASSWORD = {"email": "editor@example.com", "password": "a password from an earlier release"}
LEDGER = "RPC ledger.v1.LedgerService"
_EACH_USERS_ROUTES = (
    *("users/me", "users/me/billing", "credits", "credits/history", "purchases"),
    *("subscriptions", "notifications", "flags"),
)


class Scenario:
    def __init__(self, deployment, nats, clip):
        self.deployment, self.nats, self.clip = deployment, nats, clip
        self.call, self.clock, self.users = deployment.call, deployment.clock, deployment.users
        self.stripe, self.http = deployment.stripe, deployment.replica.http
        # The calls whose replies are recorded: writes with an idempotency key, and reads.
        self.repeats, self.reads = [], []
        # What the tests need to finish the work that is left open.
        self.facts = {"users": self.users, "password": PASSWORD}

    async def play(self):
        await self.rent_a_slot()
        for name in ("player", "stripe_subscriber", "apple_subscriber", "late_payer"):
            await self.sign_in(name)
        await self.sign_in("editor", "/auth/signup", PASSWORD)
        await self.use_the_ledger()
        await self.play_a_session()
        await self.pay()
        await self.edit_a_video()
        await self.fill_an_account()
        for name in sorted(self.users.keys() - {"admin"}):
            self.read(name, *(f"/api/v1/{route}" for route in _EACH_USERS_ROUTES))
        # A read stores the refills that are due, whose ids would otherwise differ in each run.
        for call in self.reads:
            await self.call(**call)
        await self.leave_a_payment_pending()
        await self.leave_an_event_unsent()
        self.facts["now"] = self.clock.now().isoformat()

    def read(self, caller, *paths):
        self.reads += [{"caller": caller, "route": f"GET {path}"} for path in paths]

    async def write(self, caller, route, body, key=None):
        self.repeats.append({"caller": caller, "route": route, "body": body, "key": key})
        return await self.call(caller, route, body, key)

    async def sign_in(self, name, route="/auth/mock-login", body=None):
        login = await self.call(None, f"POST {route}", body or {"test_user_id": name})
        self.users[name] = {field: login[field] for field in ("user_id", "token", "refresh_token")}

    async def sign_in_admin(self):
        admin = await self.deployment.replica.sign_in_admin()
        self.users["admin"] = {"user_id": admin.id, "token": admin.token}

    async def until(self, caller, path, condition):
        async def holds():
            reply = await self.call(caller, f"GET {path}")
            return condition(reply) and reply

        return await eventually(holds)

    async def events_are_handled(self):
        async def idle():
            hosts = self.deployment.replica.hosts.values()
            if any([await host.database.fetch("SELECT FROM outbox") for host in hosts]):
                return False
            consumers = await self.nats.jetstream().consumers_info(STREAM)
            # The queued jobs are meant to wait for a worker.
            others = [one for one in consumers if not one.name.endswith("JobQueued")]
            return not any(one.num_pending or one.num_ack_pending for one in others)

        # An event's handler may publish another.
        for _ in range(3):
            await eventually(idle)

    async def rent_a_slot(self):
        await self.sign_in_admin()
        await self.sign_in("studio")
        studio = self.users["studio"]["user_id"]
        await self.call("admin", f"POST /api/v1/admin/customers/{studio}/approve")
        slot = await self.call("studio", "POST /api/v1/resources", {"plan": "metered"})
        path = f"/api/v1/resources/{slot['resource']['id']}"
        await self.until("studio", path, lambda reply: reply["resource"]["in_sync"])
        period = await self.call("studio", "GET /api/v1/invoicing/preview")
        self.clock.move_to(datetime.fromisoformat(period["period_ends_at"]))
        await self.sign_in("studio")

        def issued(reply):
            self.clock.advance(2)
            return [invoice for invoice in reply["invoices"] if invoice["status"] == "open"]

        await self.until("studio", "/api/v1/invoices", issued)
        await self.sign_in_admin()
        self.read("studio", "/api/v1/invoices", f"{path}/activities", "/api/v1/resources")

    async def use_the_ledger(self):
        player = {"user_id": self.users["player"]["user_id"]}

        async def keyed(route, key, **fields):
            return await self.write(None, route, player | fields | {"idempotency_key": key})

        def pages(amount):
            return {"unit": "pages", "amount_milli": amount * 1000}

        permanent = {"kind": "GRANT_KIND_PERMANENT", "reason": "Gift", "reference": "order 1"}
        expiring = {"kind": "GRANT_KIND_EXPIRING", "expires_at": "2081-01-01T00:00:00Z"}
        grant = await keyed(f"{LEDGER}.GrantCredit", "grant", **pages(100), **permanent)
        await keyed(f"{LEDGER}.GrantCredit", "expiring", **pages(40), **expiring)
        charge_id = (await keyed(f"{LEDGER}.Debit", "debit", **pages(30)))["charge_id"]
        await keyed(f"{LEDGER}.Refund", "refund", charge_id=charge_id, amount_milli=5000)
        await keyed(f"{LEDGER}.ClawBack", "claw", grant_id=grant["grant_id"], total_milli=10_000)
        hold = await keyed(f"{LEDGER}.PlaceHold", "hold", **pages(20), ttl_seconds=86_400)
        self.facts["open_hold"] = player | {"hold_id": hold["hold_id"]}
        usage = "RPC entitlement.v1.UsageService.HoldUsage"
        await keyed(usage, "usage", unit="tokens", amount_milli=7000, ttl_seconds=86_400)
        for action, fields in (("grant", {"unit": "pages"}), ("refund", {"charge_id": charge_id})):
            body = player | fields | {"amount": 2, "reason": "Goodwill"}
            await self.write("admin", f"POST /api/v1/credits/admin/{action}", body, f"a {action}")
        self.read("admin", f"/api/v1/credits/admin/users/{player['user_id']}/history")

    async def play_a_session(self):
        session = {"session_id": (await self.call("player", "POST /jam/warmup"))["session_id"]}
        self.clock.advance(20)
        await self.call("player", "POST /jam/status", session)
        assert (await self.write("player", "POST /jam/close", session))["total_charged"] == 20
        self.read("player", f"/jam/status?session_id={session['session_id']}", "/credits/balance")

    async def check_out(self, name, product):
        body = {"product": product}
        checkout = await self.call(name, "POST /api/v1/stripe/checkout", body)
        return self.stripe.pay(checkout["session_id"])

    async def deliver_webhooks(self):
        for event in self.stripe.take_events():
            ok(await post_event(self.http, event))

    async def pay(self):
        await self.check_out("player", "gpu_10_minutes")
        session = await self.check_out("stripe_subscriber", "creator_monthly")
        self.facts["stripe_subscription"] = session["subscription"]
        await self.deliver_webhooks()
        await self.until("player", "/api/v1/purchases", lambda reply: reply["purchases"])
        await self.write("editor", "POST /api/v1/stripe/checkout", {"product": "studio_pack"}, "k")

        apple, token = self.deployment.apple, self.users["apple_subscriber"]["user_id"]
        subscription = apple.subscribe("hobby_monthly", appAccountToken=token)
        self.facts["apple_subscription"] = subscription
        for transaction in (subscription, apple.buy("gpu_10_minutes", appAccountToken=token)):
            body = {"signed_transaction": apple.sign(transaction)}
            await self.call("apple_subscriber", "POST /api/v1/apple/transactions", body)

        for name, tier in (("stripe_subscriber", "creator"), ("apple_subscriber", "hobby")):
            await self.until(name, "/api/v1/users/me/billing", lambda r, t=tier: r["tier"] == t)
            await self.events_are_handled()
            used = {"unit": "gpu_seconds", "amount_milli": 500_000, "idempotency_key": "used"}
            await self.write(
                None, f"{LEDGER}.Debit", {"user_id": self.users[name]["user_id"], **used}
            )

    async def upload(self, path, kind):
        body = {"filename": "clip.mp4", "size_bytes": len(self.clip)}
        announced = await self.call("editor", f"POST {path}", body)
        ok(await self.http.put(announced["upload_url"].removeprefix(PUBLIC_URL), content=self.clip))
        uploaded = f"{path}/{announced[kind]['id']}"
        await self.call("editor", f"POST {uploaded}/confirm", {})
        return uploaded

    async def edit_a_video(self):
        async def made(path, **body):
            return (await self.call("editor", f"POST {path}", body))["id"]

        async def submit(path, key, **body):
            return f"/api/v1/jobs/{(await self.write('editor', f'POST {path}', body, key))['id']}"

        async def completed(job):
            return await self.until("editor", job, lambda reply: reply["status"] == "completed")

        project = f"/api/v1/projects/{await made('/api/v1/projects', name='Trip')}"
        await self.upload(f"{project}/clips", "clip")
        asset = await self.upload("/api/v1/assets", "asset")
        # Cancelled before there is a worker, so that nothing is fetched.
        url = f"{self.deployment.replica.settings['gpu_url']}/clip.mp4"
        for path in (project, "/api/v1/assets"):
            job = await submit(f"{path}/imports", f"import to {path}", url=url)
            await self.call("editor", f"POST {job}/cancel")

        await self.deployment.start(WORKER)
        await completed(await submit(f"{project}/analysis", "analysis", mode="manual"))
        await completed(await submit(f"{asset}/edits", "trim", operation="trim", end_ms=500))
        await made(f"{project}/edits", end_ms=200)
        await made(f"{project}/captions", start_ms=300, end_ms=800, text="Grüße")
        await made("/api/v1/presets/analysis", name="Preset")
        choices = {
            "draft_id": await made(f"{project}/drafts", name="Draft"),
            "preset_id": await made("/api/v1/presets/preview", name="Preset"),
        }
        export = await completed(await submit(f"{project}/exports", "export", **choices))
        await self.until("editor", f"{project}/clips", lambda reply: reply["clips"][0]["proxy_url"])
        await self.until(
            "editor",
            "/api/v1/credits",
            lambda reply: not any(credit["held"] for credit in reply["credits"]),
        )
        await self.deployment.replica.stop(WORKER)

        self.facts["queued_jobs"] = [
            await submit(f"{project}/exports", "queued export"),
            await submit(f"{project}/analysis", "queued analysis", mode="manual"),
        ]
        parts = ("clips", "edits", "captions", "drafts", "analyses")
        lists = ("projects", "jobs", "assets", "presets/analysis", "presets/preview")
        self.read("editor", project, *(f"{project}/{part}" for part in parts))
        self.read("editor", *(f"/api/v1/{name}" for name in lists))
        self.read(None, export["export"]["url"].removeprefix(PUBLIC_URL))

    async def fill_an_account(self):
        name = "stripe_subscriber"
        key = await self.call(name, "POST /api/v1/api-keys", {"name": "Script"})
        self.facts["api_key"] = {"user_id": self.users[name]["user_id"], "key": key["api_key"]}
        await self.call(name, "POST /api/v1/plan-requests", {"tier": "viral"})
        support = "/api/v1/support/conversations"
        opened = await self.call(name, f"POST {support}", {"subject": "Help", "body": "It broke."})
        await self.sign_in("trial_user")
        await self.call("trial_user", "POST /api/v1/users/me/trial", {})
        self.read(name, "/api/v1/api-keys", "/api/v1/plan-requests")
        self.read(name, f"{support}/{opened['conversation']['id']}")
        self.read(name, "/api/v1/products", "/api/v1/tiers", "/.well-known/jwks.json")

    async def leave_a_payment_pending(self):
        inbox = "/api/v1/admin/payments/inbox"
        await self.until("admin", f"{inbox}?status=pending", lambda reply: not reply["entries"])
        await self.check_out("late_payer", "hobby_monthly")
        self.stripe.faults.append(down)
        await self.deliver_webhooks()
        await self.until(
            "admin",
            f"{inbox}?status=pending",
            lambda reply: reply["entries"] and all(one["failures"] for one in reply["entries"]),
        )
        self.read("admin", inbox)

    async def leave_an_event_unsent(self):
        """A user signs up while auth can reach neither NATS nor entitlement."""
        await self.events_are_handled()
        for name in ("entitlement", "auth"):
            await self.deployment.replica.stop(name)
        with socket.socket() as refusing:
            refusing.bind(("127.0.0.1", 0))
            await self.deployment.start(
                "auth", nats_url=f"nats://127.0.0.1:{refusing.getsockname()[1]}"
            )
            await self.sign_in("latecomer")
            assert await self.deployment.replica.hosts["auth"].database.fetch("SELECT FROM outbox")
            await self.deployment.replica.stop("auth")
