"""A network between a Python client and the real gateway, which loses what a test tells it to."""

import httpx


class Network(httpx.AsyncHTTPTransport):
    def __init__(self):
        super().__init__(verify=False)
        self.paths = []
        self._faults = []

    def lose_reply(self, ending, times=1):
        """The next requests whose path has this ending are carried out, and never answered."""
        self._faults += [(ending, None)] * times

    def answer(self, ending, status, times=1, **headers):
        """The next such requests don't get through, and a proxy answers them."""
        self._faults += [(ending, httpx.Response(status, headers=headers, text="<html>"))] * times

    def count(self, ending):
        return sum(path.endswith(ending) for path in self.paths)

    async def handle_async_request(self, request):
        self.paths.append(path := request.url.path)
        fault = next((fault for fault in self._faults if path.endswith(fault[0])), None)
        if fault is None:
            return await super().handle_async_request(request)
        self._faults.remove(fault)
        if fault[1]:
            return fault[1]
        await (await super().handle_async_request(request)).aread()
        raise httpx.ReadError("The connection was reset.")

    def client(self):
        return httpx.AsyncClient(transport=self)
