"""The base model and the field types that settings and events share."""

import base64
import zlib
from decimal import Decimal
from typing import Annotated, Any, Literal

import numpy as np

# numpy loads these on first use, which fails if two threads do so at once.
import numpy.ma
import numpy.random
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, GetPydanticSchema
from pydantic_core import core_schema

from wattfare.clock import DAY_S

MAX_ID_LENGTH = 128
MAX_STAY_S = 31 * DAY_S
# A longer stay gets its energy within this time, which bounds the size of a program.
HORIZON_S = 2 * DAY_S
MAX_ENERGY_WH = 5_000_000

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def _within_bytes(text: str) -> str:
    if not text.isascii() and len(text.encode()) > MAX_ID_LENGTH:
        raise ValueError(f"an id may have at most {MAX_ID_LENGTH} bytes")
    return text


def _id(pattern: str) -> Any:
    return Field(min_length=1, max_length=MAX_ID_LENGTH, pattern=pattern)


Service = Literal["scheduled", "regular"]
Option = Literal[Service, "leave"]
Id = Annotated[str, _id(r"^[^\x00-\x1f\x7f]+$"), AfterValidator(_within_bytes)]
# No slash, because a setpoint's key is `site/charger`.
SiteId = Annotated[str, _id(r"^[^/\x00-\x1f\x7f]+$"), AfterValidator(_within_bytes)]
Price = Annotated[Decimal, Field(ge=0, le=1_000_000, decimal_places=20)]
SignedPrice = Annotated[Decimal, Field(ge=-1_000_000, le=1_000_000, decimal_places=20)]
Amount = Annotated[Decimal, Field(ge=0, le=10**12, decimal_places=20)]


class FrozenModel(BaseModel):
    """The base of settings and events: immutable, with finite numbers only.

    Unknown fields are ignored, so that a newer writer breaks no reader.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="ignore")


def _packed(dtype: str) -> GetPydanticSchema:
    """Store a flat array as compressed bytes, which is exact and far smaller than digits."""

    def pack(array: NDArray[Any]) -> str:
        return base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode()

    def unpack(text: str) -> NDArray[Any]:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).copy()

    dump = core_schema.plain_serializer_function_ser_schema(pack)
    text = core_schema.str_schema()
    schema = core_schema.no_info_after_validator_function(unpack, text, serialization=dump)
    return GetPydanticSchema(lambda _type, _handler: schema)


StoredInts = Annotated[Ints, _packed("<i8")]
StoredFloats = Annotated[Floats, _packed("<f8")]
