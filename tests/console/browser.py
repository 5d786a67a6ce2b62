"""Reads the console's pages and sends their forms, as a browser without scripts would."""

from dataclasses import dataclass, field
from html.parser import HTMLParser

from tests.stack import ADMIN_PASSWORD

_VOID = {"input", "meta", "link", "img"}


@dataclass
class Element:
    tag: str
    attributes: dict
    children: list = field(default_factory=list)

    def all(self, *tags):
        for child in self.children:
            if isinstance(child, Element):
                if not tags or child.tag in tags:
                    yield child
                yield from child.all(*tags)

    @property
    def text(self):
        parts = (child if isinstance(child, str) else child.text for child in self.children)
        return " ".join(" ".join(parts).split())

    @property
    def fields(self):
        """What this form would send."""
        values = {}
        for element in self.all("input", "textarea", "select"):
            given = element.attributes
            if element.tag == "select":
                options = [option.attributes for option in element.all("option")]
                given = given | next((one for one in options if "selected" in one), options[0])
            if element.tag == "textarea":
                values[given["name"]] = "".join(element.children)
            elif given.get("type") != "checkbox":
                values[given["name"]] = given.get("value", "")
            elif "checked" in given:
                values[given["name"]] = "on"
        return values


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("", {})]

    def handle_starttag(self, tag, attrs):
        element = Element(tag, dict(attrs))
        self.open[-1].children.append(element)
        if tag not in _VOID:
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag, "The HTML is not well formed."

    def handle_data(self, data):
        self.open[-1].children.append(data)


class Page:
    def __init__(self, browser, response):
        parser = _Parser()
        parser.feed(response.text)
        self.browser, self.response, self.status = browser, response, response.status_code
        [self.document] = parser.open
        [self.main] = self.document.all("main")
        self.title, self.text = next(self.main.all("h1")).text, self.main.text
        self.errors = [
            notice.text
            for notice in self.main.all("p")
            if notice.attributes.get("class") == "notice bad"
        ]

    def __repr__(self):
        return f"<{self.status} {self.response.url}: {self.text}>"

    def card(self, title):
        return next(s for s in self.main.all("section") if s.attributes.get("aria-label") == title)

    def rows(self, card=None):
        """The text of each row of the page's tables, or of one card's."""
        within = self.card(card) if card else self.main
        return [row.text for body in within.all("tbody") for row in body.all("tr")]

    @property
    def form(self):
        return next(form for form in self.main.all("form") if "class" in form.attributes)

    async def send(self, form=None, headers=None, **typed):
        form = form or self.form
        return await self.browser.post(form.attributes["action"], form.fields | typed, headers)

    async def click(self, text, row=""):
        """Follows a link or presses a button, in the first row that has the text `row`."""
        within = next(tr for tr in self.main.all("tr") if row in tr.text) if row else self.document
        target = next((one for one in within.all("a", "form") if one.text == text), None)
        assert target, self
        if target.tag == "form":
            return await self.send(target)
        return await self.browser.open(target.attributes["href"])


class Browser:
    def __init__(self, http):
        self.http = http

    async def open(self, path, **query):
        response = await self.http.get(path, params=query or None, follow_redirects=True)
        return Page(self, response)

    async def post(self, path, fields, headers=None):
        response = await self.http.post(path, data=fields, headers=headers, follow_redirects=True)
        return Page(self, response)

    async def sign_in(self, email, **query):
        self.email = email
        page = await self.open("/console/sign-in", **query)
        return await page.send(admin_email=email, admin_password=ADMIN_PASSWORD)
