"""The base of every file's schema, its field types, and validation errors that name the line and the remedy."""

import unicodedata
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_core import PydanticCustomError

from labcal.config import units
from labcal.config.text import suggestion as suggestion
from labcal.config.yamlfile import Document, Location


def _one_line(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in text):
        raise ValueError("must be one line, without control characters")
    return text


Frequency = Annotated[float, BeforeValidator(units.frequency), Field(gt=0)]
Voltage = Annotated[float, BeforeValidator(units.voltage), Field(gt=0)]
Duration = Annotated[float, BeforeValidator(units.duration), Field(ge=0, le=1e10)]
Decibels = Annotated[float, BeforeValidator(units.decibels)]
Lsb = Annotated[float, BeforeValidator(units.lsb)]
Ratio = Annotated[float, BeforeValidator(units.ratio)]
Alpha = Annotated[float, BeforeValidator(units.divider_ratio), AfterValidator(units.check_alpha)]
Count = Annotated[int, BeforeValidator(units.count)]
Text = Annotated[str, Field(max_length=500), AfterValidator(_one_line)]


class Section(BaseModel):
    """A mapping in a file. Unknown keys are errors, unless a subclass sets `extra="allow"`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if data is None or data == "":  # `- verify:` with nothing after it
            return {}
        if isinstance(data, dict) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    context = {"key": key, "cure": suggestion(key, known)}
                    raise PydanticCustomError("unknown_key", "unknown key; {cure}", context)
        return data


_S = TypeVar("_S", bound=Section)

_PLAIN_WORDS = {
    "missing": "this key is required; add it",
    "model_type": "expected keys and values here, such as {key: value}",
    "dict_type": "expected keys and values here, such as {key: value}",
    "list_type": "expected a list here",
    "tuple_type": "expected a list here",
    "string_type": "expected a single word or quoted text here",
}


def validate(schema: type[_S], document: Document, at: Location = (), data: object = ...) -> _S:
    """Check the part of `document` at the location `at` against a schema. `data`, if given, replaces that part."""
    if data is ...:
        part: Any = document.data
        for key in at:
            part = part[key]
        data = part
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        first = failure.errors()[0]
        location = (*at, *first["loc"])
        if first["type"] == "unknown_key":
            location = (*location, first["ctx"]["key"])
        message = _PLAIN_WORDS.get(first["type"]) or first["msg"].removeprefix("Value error, ")
        raise document.error(location, message.replace("Input should", "should")) from None
