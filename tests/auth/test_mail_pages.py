"""From the mail that the notifier writes, through the pages, as a browser goes."""

import re

from tests.auth.people import ME, PASSWORD
from tests.clock import eventually

ADA = "o'ada&co@example.com"


async def link_in_mail(stack, page):
    def links():
        texts = [mail.get_body(("plain",)).get_content() for mail in stack.mail(ADA)]
        return re.findall(rf"http\S+/{page}\?\S+", " ".join(texts))

    return (await eventually(links))[-1]


async def submit(stack, page, password):
    [action] = re.findall(r'<form method="post" action="([^"]+)"', page.text)
    [token] = re.findall(r'name="token" value="([^"]+)"', page.text)
    return await stack.http.post(page.url.join(action), data={"token": token, "password": password})


async def test_a_verification_link_survives_a_scanner_and_a_typo(stack, people):
    ada = await people.sign_up(ADA)
    link = await link_in_mail(stack, "verify-email")
    await stack.http.get(link)
    page = await stack.http.get(f"{link}&utm_source=mail")
    assert page.headers["content-type"] == "text/html; charset=utf-8"
    assert page.headers["referrer-policy"] == "no-referrer"
    assert "o&#39;ada&amp;co@example.com" in page.text
    again = await submit(stack, page, "mistyped it")
    assert (again.status_code, "not the password" in again.text) == (401, True)
    assert (await ada.get(ME)).json()["email_verified"] is False
    assert "is verified" in (await submit(stack, again, PASSWORD)).text
    assert (await ada.get(ME)).json()["email_verified"] is True
    assert "is verified" in (await stack.http.get(link)).text


async def test_a_reset_link_sets_a_password_and_then_says_that_it_is_used(stack, people):
    ada = await people.sign_up(ADA)
    await people.post("forgot-password", email=ADA)
    link = await link_in_mail(stack, "reset-password")
    await stack.http.get(link)
    again = await submit(stack, await stack.http.get(link), "short")
    assert (again.status_code, "8 to 256" in again.text) == (400, True)
    assert "is changed" in (await submit(stack, again, "neu & größer+1")).text
    assert (await people.log_in(ADA, "neu & größer+1")).id == ada.id

    page = "/auth/pages/reset-password"
    for dead in [
        await stack.http.get(link),
        await stack.http.get(page),
        await stack.http.get(page, params={"token": '"><script>'}),
        await stack.http.post(page),
        await stack.http.post(page, content=b"\xff=&token=%ff%00&password=long+enough"),
    ]:
        assert (dead.status_code, "has expired" in dead.text) == (400, True)
        assert not re.search("<form|<script", dead.text)
