"""The catalog of a team that sells its own work."""

import pytest

from coinslot import catalog
from coinslot.chassis.errors import SetupError
from coinslot.entitlement.tiers.allowances import catalog_digest
from tests.catalog.photo_app import PHOTO_APP


@pytest.fixture
def edited(tmp_path):
    def load(*changes):
        text = PHOTO_APP
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "c.toml").write_text(text)
        return catalog.load(tmp_path / "c.toml")

    return load


def test_it_needs_no_unit_of_a_module_and_a_tier_has_every_feature(edited):
    found = edited()
    assert (found.modules, found.warnings, found.upgrade_allowance) == (set(), [], "full")
    assert found.features_of("pro") == {"hd_upscale": True, "max_batch_size": 8, "queue": "shared"}
    assert found.features_of("basic")["hd_upscale"] is False


def test_without_modules_all_are_on_and_a_module_may_be_in_any_case(edited):
    seconds = ("[units]", '[units]\ngpu_seconds = { label = "seconds" }')
    assert edited(("modules = []", ""), seconds).modules == {"jam", "editor", "reserved_slots"}
    assert edited(("[]", '[" Editor "]')).modules == {"editor"}


def test_every_mistake_is_reported_at_once(edited):
    with pytest.raises(SetupError) as refusal:
        edited(
            ("[]", '["jam", "video"]'),
            ('"basic"', '"gold"'),
            ("low_at = 5", "low_at = -5"),
            ("credits = 20", "coins = 20"),
            ('"shared"', "[1]"),
            ("rank = 1", "rank = 0"),
            ("hd_upscale = true, max_batch_size = 8", "hd = true, max_batch_size = true"),
            ('apple_id = "pack_100"', 'interval = "month"\nprice = 1.001'),
        )
    heading, *lines = str(refusal.value).splitlines()
    assert heading.endswith("has 11 mistakes:")
    assert [line.split(":")[0].strip() for line in lines] == [
        "modules.1",
        "default_tier",
        "units.credits.low_at",
        "welcome_credit.coins",
        "features.queue",
        "tiers.pro.features.hd",
        "tiers.pro.features.max_batch_size",
        "products.pack_100",
        "products.pack_100",
        "units.gpu_seconds",
        "tiers.pro.rank",
    ]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("rank = 1", "rank\u00a0= 1", r"line 21.*U\+00A0 \(no-break space\)"),
        ('"basic"', '"basic\u200b"', r"default_tier: .*U\+200B \(zero width space\)"),
        ("[tiers.pro]", '[tiers."pro\u2060"]', r"tiers\.pro.*U\+2060"),
        ("{ hd_upscale", '{ "hd_upscale\u200e"', r"no such feature.*U\+200E"),
        ("max_batch_size = 1", "max_batch_size = inf", "features.max_batch_size: must be"),
        ("[units]\n", "units = 3\n[other]\n", "units: Input should be a valid dictionary"),
        ("rank = 1", "rank = [[1]]", "tiers.pro.rank"),
    ],
)
def test_a_mistake_that_is_hard_to_see_is_named(edited, old, new, named):
    with pytest.raises(SetupError, match=named):
        edited((old, new))


def test_a_higher_tier_with_less_and_an_id_that_no_store_has_are_warned_of(edited):
    found = edited(
        ("rank = 0", "rank = 0\nsupport = true\nfeatures = { max_batch_size = 9 }"),
        ("allowances = { credits = 500 }", ""),
        ('"pack_100"', '"pack_100\u200b"'),
    )
    *less, store_id = found.warnings
    assert less == [
        f"tiers.pro.{key} gives less than the lower tier basic does."
        for key in ("support", "features.max_batch_size", "allowances.credits")
    ]
    assert "U+200B" in store_id
    assert catalog.load().warnings == []


@pytest.mark.parametrize(
    ("old", "new", "syncs"),
    [
        ("max_batch_size = 8", "max_batch_size = 9", False),
        ("low_at = 5, cost = 0.002", "low_at = 6", False),
        ('"credits", low', '"coins", low', False),
        ("rank = 1", "rank = 1\npriority = 2", False),
        ("credits = 500", "credits = 501", True),
        ("rank = 1", "rank = 2", True),
        ("low_at = 5", 'period = "week"', True),
        ('"basic"', '"pro"', True),
    ],
)
def test_only_a_change_to_allowances_syncs_every_member_again(edited, old, new, syncs):
    assert (catalog_digest(edited((old, new))) != catalog_digest(edited())) == syncs
