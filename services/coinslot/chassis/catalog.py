"""The catalog: the one TOML file that says what is counted, and who gets how much."""

import codecs
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from coinslot.chassis.errors import SetupError

DEFAULT = Path(__file__).with_name("catalog.toml")
GPU_SECONDS = "gpu_seconds"

Name = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")]
Amount = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=3)]


def milli(amount: Decimal) -> int:
    return int(amount * 1000)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Unit(_Table):
    label: str


class Tier(_Table):
    priority: int = Field(default=0, ge=0, le=3)


class Catalog(_Table):
    default_tier: Name
    units: dict[Name, Unit]
    welcome_credit: dict[Name, Amount] = {}
    tiers: dict[Name, Tier]

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        if GPU_SECONDS not in self.units:
            raise ValueError(f"units.{GPU_SECONDS}: sessions are charged in it, so it must exist")
        if self.default_tier not in self.tiers:
            raise ValueError(f"default_tier: there is no tier named {self.default_tier}")
        for unit in self.welcome_credit.keys() - self.units.keys():
            raise ValueError(f"welcome_credit.{unit}: there is no unit of that name")
        return self


def load(path: Path | None = None) -> Catalog:
    path = path or DEFAULT
    try:
        return Catalog.model_validate(tomllib.loads(_text(path.read_bytes()), parse_float=Decimal))
    except OSError as error:
        cause = str(error.strerror)
    except UnicodeDecodeError:
        cause = "it is not UTF-8 or UTF-16 text"
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
    except ValidationError as error:
        cause = "; ".join(
            f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
            if fault["loc"]
            else fault["msg"].removeprefix("Value error, ")
            for fault in error.errors()
        )
    raise SetupError(f"Catalog {path}: {cause}.")


def _text(raw: bytes) -> str:
    """Decode a file as Windows editors save it, too."""
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if utf16 else "utf-8-sig")
