import pytest

from coinslot.chassis import catalog
from coinslot.chassis.errors import SetupError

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
        ("priority = 0", "priorty = 0", "tiers.free.priorty"),
        ("price = 1.99", "price = 1.999", "products.gpu_10_minutes: .*more decimals"),
        ("price = 1.99", 'price = 1.99\ncurrency = "JPY"', "more decimals than jpy"),
        ("credits = { gpu_seconds", "credits = { gpus", "products.gpu_10_minutes.credits.gpus"),
        ('tier = "hobby"', 'tier = "gold"', "products.hobby_monthly.tier"),
        ('tier = "hobby"', "", "products.hobby_monthly: .*credits or a tier"),
        ('tier = "hobby"', "credits = { jobs = 1 }", "products.hobby_monthly: .*not credits"),
        ('apple_id = "hobby_yearly"', 'apple_id = "hobby_monthly"', "has the id hobby_monthly"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, right, wrong, named):
    (tmp_path / "c.toml").write_text(TEXT.replace(right, wrong, 1))
    with pytest.raises(SetupError, match=named):
        catalog.load(tmp_path / "c.toml")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SetupError, match=r"absent\.toml: No such file"):
        catalog.load(tmp_path / "absent.toml")
