"""Files as spreadsheets save them. Nothing here needs a server."""

from decimal import Decimal
from uuid import uuid4

import pytest

from coinslot.chassis.errors import SetupError
from coinslot.cli.admin import cells, import_file
from coinslot.cli.admin.cells import BadCell, DateOrder, DecimalMark
from coinslot.cli.admin.import_file import Formats
from coinslot.cli.admin.user_lookup import users_in

ROWS = [
    {"email": "zoë@example.com", "credits": {"credits": 1250.5}},
    {"email": "b@example.com", "credits": {}, "tier": "pro"}
    | {"tier_ends_at": "2027-01-31T23:59:59+00:00"},
]
PLAIN = "email,credits,tier,tier_ends\nzoë@example.com,1250.5,,\nb@example.com,0,pro,2027-01-31\n"
GERMAN = (
    "Kunden, Stand Januar;;;;\r\n;;;;\r\n E-Mail ;Name;Credits;Tier;Tier Ends\r\n"
    'zoë@example.com;"Zoë; ""Z""\r\nSr.";1.250,5;;\r\n;;;;\r\nb@example.com;B;;PRO;31.01.2027\r\n'
)


@pytest.fixture
def read(tmp_path):
    def rows_and_faults(content):
        file = tmp_path / "users.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        with import_file.read(file, ["credits"], Formats()) as found:
            return [row for _, rows in found.batches(10) for row in rows], dict(found.faults())

    return rows_and_faults


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_every_way_to_save_a_table_reads_the_same(read, encoding):
    for text in (
        PLAIN,
        GERMAN,
        "sep=;\r\n" + GERMAN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("1250.5", ' "1,250.50" '),
        PLAIN + PLAIN.replace("b@", "B@"),
    ):
        assert read(text.encode(encoding)) == (ROWS, {}), text


def test_accents_as_macos_stores_them_are_the_same_address(read):
    assert read(PLAIN + "zoe\u0308@example.com,1250.5,,") == (ROWS, {})


def test_a_bad_row_is_named_by_the_line_on_which_it_starts(read):
    rows, faults = read(GERMAN + "c@example.com;;1.234;;\n\nb+2@example.com;;5;;\nd@x.com;;1;;;9\n")
    assert rows == ROWS
    assert list(faults) == [8, 10, 11]
    assert "'1.234' is ambiguous: it could be 1234 or 1.234" in faults[8]
    assert "Line 7 has the same email" in faults[10]
    assert "more cells than the header" in faults[11]
    assert "rounded" in read("provider,subject\ngoogle,1.08123E+20")[1][2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no header"),
        (b"PK\x03\x04\0\0", "Save it as CSV"),
        (b"email,credit\na@example.com,5", "Name it credits"),
        (b"email,credits,Credits\n", "credits twice"),
        (b'email,name\na@example.com,"Ada\nb@example.com,Bo\n', "line 2: a quote"),
        (b"email\n" + b"x" * 2_000_000, "line 2: it has 1,000,000 characters"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_could_be_misread_is_refused(read, content, cause):
    with pytest.raises(SetupError, match=cause):
        read(content)


def test_a_tier_with_no_end_is_left_to_its_subscription(read):
    rows, _ = read(
        "email,tier,tier_ends,stripe_customer\na@x.com,pro,,cus_1\nb@x.com,pro,never,cus_2"
    )
    assert [row.get("tier") for row in rows] == [None, "pro"]


def test_numbers_are_read_only_when_they_have_one_meaning():
    for text in ("1234.5", "1234,5", "1,234.5", "1.234,50", "1\u202f234,5", "1'234.5", "+1234.500"):
        assert cells.number(text) == Decimal("1234.5"), text
    assert cells.number("1.205E+02") == Decimal("120.5")
    assert cells.number("0,125") == cells.number(".125") == Decimal("0.125")
    assert cells.number("1.234.567") == cells.number("12,34,567") == 1_234_567
    assert cells.number("1,234", DecimalMark.POINT) == 1234
    assert cells.number("1,234", DecimalMark.COMMA) == Decimal("1.234")
    for text in ("1,234", "12.500", "1,2,3", "nan", "$5", "-", "1.23E+11"):
        with pytest.raises(BadCell):
            cells.number(text)


def test_dates_are_read_only_when_they_have_one_meaning():
    for text in ("2027/1/31", "31/01/2027", "1/31/27", "31.01.27", "31-Jan-27", "January 31, 2027"):
        assert cells.end_time(text).isoformat() == "2027-01-31T23:59:59+00:00", text
    for text in ("2027-01-31T13:30:00Z", "1/31/2027 1:30 PM", "2027-01-31 14:30:00.000+01"):
        assert cells.end_time(text) == cells.end_time("2027-01-31 13:30"), text
    assert cells.end_time("01/02/2027", DateOrder.DMY).month == 2
    assert cells.end_time("01/02/2027", DateOrder.MDY).month == 1
    with pytest.raises(BadCell, match="could be 2027-01-02 or 2027-02-01"):
        cells.end_time("01/02/2027")
    for text in ("46418", "2027-02-30", "soon", "2027-01-31 25:00"):
        with pytest.raises(BadCell):
            cells.end_time(text)


def test_a_column_of_ids_reads_the_same_from_a_spreadsheet(tmp_path):
    ids, file = [str(uuid4()), str(uuid4())], tmp_path / "ids.csv"
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file.write_bytes(f'User ID\r\n"{ids[0]}",\r\n\r\n {ids[1]} \r\n'.encode(encoding))
        assert users_in(file) == ids
    for text in (
        f"id;user_id;name\n1;{ids[0]};Ada, B\n2;{ids[1]};\n",
        f"sep=;\nTesters, May\n\nuser_id;name\n{ids[0]};A\n;\n{ids[1]};B\n",
        ", ".join(ids),
    ):
        file.write_text(text)
        assert users_in(file) == ids
    file.write_text(f"{ids[0]}\nada@example.com\nAda\n")
    with pytest.raises(SetupError, match="line 3: 'Ada' is not a user id"):
        users_in(file)
