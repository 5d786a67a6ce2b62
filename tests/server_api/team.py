"""A team's own server, as it calls the server API."""

from tests.stack import ok

CREDENTIALS = "/api/v1/admin/credentials"


class TeamServer:
    def __init__(self, http, token):
        self.http = http
        self.token = token

    @classmethod
    async def issued_by(cls, admin, http, **granted):
        key = ok(await admin.post(CREDENTIALS, json={"name": "shop"} | granted))["api_key"]
        return cls(http, ok(await http.post("/auth/token", json={"api_key": key}))["token"])

    async def request(self, verb, path, key=None, **options):
        headers = {"authorization": f"Bearer {self.token}", "content-type": "application/json"}
        headers |= {"idempotency-key": key} if key else {}
        return await self.http.request(verb, f"/api/v1/server{path}", headers=headers, **options)

    async def verify(self, token):
        return await self.request("POST", "/tokens/verify", json={"token": token})

    async def read(self, user):
        return await self.request("GET", f"/users/{user.id}")

    async def post(self, user, path, key=None, **fields):
        return await self.request("POST", f"/users/{user.id}/{path}", key, json=fields)

    async def hold(self, user, amount, key=None, **fields):
        return await self.post(user, "holds", key, unit="pages", amount=amount, **fields)

    async def pages(self, user):
        """Available, held and owed."""
        [pages] = [c for c in ok(await self.read(user))["credits"] if c["unit"] == "pages"]
        return pages["available"], pages["held"], pages["debt"]
