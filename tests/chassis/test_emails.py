import pytest

from coinslot.chassis.security.emails import canonical


@pytest.mark.parametrize(
    ("written", "mailbox"),
    [
        (" Ada.L+shop@Example.com\n", "ada.l@example.com"),
        ("A.d.a+x+y@GoogleMail.com", "ada@gmail.com"),
        ("a.da@gmail.com.example.com", "a.da@gmail.com.example.com"),
        ("+1@example.com", "+1@example.com"),
    ],
)
def test_only_gmail_ignores_dots_and_everyone_ignores_case_and_tags(written, mailbox):
    assert canonical(written) == mailbox
