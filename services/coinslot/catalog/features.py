"""The catalog's features: a team's own switches, numbers and texts, which differ by tier."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo

from coinslot.catalog.tables import Document, Mistake, Name, refuse, table_in

MAX_FEATURES = 200
MAX_TEXT = 1000

FeatureValue = bool | float | str


def _kind(value: object) -> str | None:
    match value:
        case bool():
            return "true or false"
        case int() | float() | Decimal():
            return "a number"
        case str():
            return "a text"
    return None


def _value(value: object) -> FeatureValue:
    if isinstance(value, bool) or (isinstance(value, str) and len(value) <= MAX_TEXT):
        return value
    # Apps get a number as JSON, which is exact up to 2^53.
    if isinstance(value, int | Decimal) and abs(float(Decimal(value))) <= 2**53:
        return float(value)
    raise ValueError(
        f"must be true or false, a number up to 2^53, or a text of up to {MAX_TEXT:,} characters"
    )


def _unlike_defaults(features: dict[str, FeatureValue], defaults: Document) -> Iterator[Mistake]:
    for name, value in features.items():
        if name not in defaults:
            yield Mistake(name, "there is no such feature; give it a default in [features]")
        elif (kind := _kind(defaults[name])) and kind != _kind(value):
            yield Mistake(name, f"must be {kind}, as its default in [features] is")


def _like_defaults(
    features: dict[str, FeatureValue], info: ValidationInfo
) -> dict[str, FeatureValue]:
    if info.context is not None:
        refuse(_unlike_defaults(features, table_in(info.context, "features")))
    return features


_Value = Annotated[FeatureValue, PlainValidator(_value)]
FeatureDefaults = Annotated[dict[Name, _Value], Field(max_length=MAX_FEATURES)]
TierFeatures = Annotated[dict[str, _Value], AfterValidator(_like_defaults)]
