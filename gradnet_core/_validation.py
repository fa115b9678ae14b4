"""Typed settings that refuse unknown keys, and report a fault as an `InputError`."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from gradnet_core._errors import InputError, suggestion


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"needs a number, not {str(value).lower()}")
    return value


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_boolean), Field(ge=1)]


class Settings(BaseModel):
    """A frozen group of settings. `section` is its key in a problem file."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)
    section: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        model = type(self)
        for key in values.keys() - model.model_fields.keys():
            message = f"unknown key. {suggestion(key, model.model_fields)}"
            raise InputError(message, _join(model.section, key))
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _explain(error.errors(), model.section) from None

    def given(self) -> dict[str, Any]:
        """The settings that were stated, without the defaults."""
        return {name: getattr(self, name) for name in self.model_fields_set}


def _join(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


def _explain(faults: list[Any], section: str) -> InputError:
    for fault in faults:
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, InputError):  # from nested settings or a validator of ours
            return cause.under(key) if (key := _key(section, fault)) else cause
    return InputError(_describe(faults[0]), _key(section, faults[0]))


def _key(section: str, fault: Mapping[str, Any]) -> str | None:
    return _join(section, *fault["loc"][:1]) or None


def _describe(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "missing":
        return "this key is required. Add it."
    if fault["type"] == "value_error":
        return f"{fault['ctx']['error']}."
    if fault["type"] in ("model_type", "dict_type"):
        return f"needs a mapping of keys to values, but got {fault['input']!r:.60}."
    wanted = fault["msg"].replace("Input should", "should", 1)
    return f"{wanted}, but got {fault['input']!r:.60}."
