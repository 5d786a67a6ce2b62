import pytest

from coinslot import catalog
from coinslot.chassis.errors import SetupError
from tests.processes import coinslot

TEXT = catalog.DEFAULT.read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert catalog.load(tmp_path / "c.toml") == catalog.load()


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("gpu_seconds = 600", "gpu_seconds = -1", "welcome_credit.gpu_seconds"),
        ("gpu_seconds = 600", "gpu_seconds = 0.0001", "welcome_credit.gpu_seconds"),
        ("gpu_seconds = 600", "gpu_seconds = nan", "welcome_credit.gpu_seconds"),
        ("gpu_seconds = 600", "gpu_minutes = 10", "welcome_credit.gpu_minutes"),
        ("gpu_seconds = 600", "gpu_seconds = ", "line"),
        ('default_tier = "free"', 'default_tier = "gold"', "default_tier"),
        ("rank = 1", "rank = 0", "tiers.hobby.rank: free has the same rank"),
        ("rank = 1\n", "", "tiers.hobby.rank: Field required"),
        ("jobs = 100,", "jbos = 100,", "tiers.free.allowances.jbos: there is no unit"),
        ('jobs = "unlimited"', 'jobs = "lots"', 'allowances.jobs: must be a number or "unlimited"'),
        ('"2 GB"', '"2 parsecs"', "tiers.free.storage"),
        ('"2 GB"', "2", "tiers.free.storage: needs a unit"),
        ('"creator"\ndays', '"gold"\ndays', "trial.tier: there is no tier named gold"),
        ("{ ai_minutes = 240 }", "{ minutes = 240 }", "beta.allowances.minutes"),
        ("[tiers.hobby]", "[tiers.Hobby]", r"tiers\.Hobby: a name must be"),
        ("priority = 0", "priorty = 0", "tiers.free.priorty"),
        ("price = 1.99", "price = 1.999", "products.gpu_10_minutes: .*more decimals"),
        ("price = 1.99", 'price = 1.99\ncurrency = "JPY"', "more decimals than jpy"),
        ("credits = { gpu_seconds", "credits = { gpus", "products.gpu_10_minutes.credits.gpus"),
        ('tier = "hobby"', 'tier = "gold"', "products.hobby_monthly.tier"),
        ('tier = "hobby"', "", "products.hobby_monthly: .*credits or a tier"),
        ('tier = "hobby"', "credits = { jobs = 1 }", "products.hobby_monthly: .*not credits"),
        ('apple_id = "hobby_yearly"', 'apple_id = "hobby_monthly"', "has the id hobby_monthly"),
        ('google_id = "hobby:yearly"', 'google_id = "hobby:monthly"', "has the id hobby:monthly"),
        ('google_id = "studio_pack"', 'google_id = "studio:pack"', "needs an interval"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, right, wrong, named):
    (tmp_path / "c.toml").write_text(TEXT.replace(right, wrong, 1))
    with pytest.raises(SetupError, match=named):
        catalog.load(tmp_path / "c.toml")


def test_a_file_in_a_code_page_is_refused_at_its_line(tmp_path):
    (tmp_path / "c.toml").write_bytes(f"\n# Café\n{TEXT}".encode("cp1252"))
    with pytest.raises(SetupError, match="line 2 is not UTF-8"):
        catalog.load(tmp_path / "c.toml")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SetupError, match=r"absent\.toml: No such file"):
        catalog.load(tmp_path / "absent.toml")


async def test_the_command_passes_the_default_and_names_a_mistake_in_one_line(tmp_path):
    file = tmp_path / "c.toml"
    file.write_text((await coinslot("catalog", "default"))[1])
    status, output = await coinslot("catalog", "check", file)
    assert (status, "free < hobby < creator < viral < enterprise" in output) == (0, True)

    file.write_text(TEXT.replace("days = 7\n\n", "days = 0\n\n"))
    cause = "trial.days: Input should be greater than or equal to 1"
    assert await coinslot("catalog", "check", file) == (1, f"Catalog {file}: {cause}.\n")
