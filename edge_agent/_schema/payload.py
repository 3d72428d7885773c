"""The base of every typed payload, and the way between it and the plain maps that travel."""

from typing import Any, ClassVar, Self

import msgspec

_SHADOWED = "unknown "  # Before the name of a field that would otherwise hide one of our methods.


class Payload(msgspec.Struct, kw_only=True, dict=True):
    """A field that a later release has added is kept: it reads as an attribute, and `to_dict` gives it back."""

    _sparse: ClassVar[tuple[str, ...]] = ()
    """Fields that are left out of the map while they are None or False."""

    @classmethod
    def from_dict(cls, fields: Any) -> Self:
        """Raises ValueError, naming the field that is missing or wrong."""
        try:
            payload = msgspec.convert(fields, cls)
        except msgspec.ValidationError as error:
            raise ValueError(str(error)) from None
        _keep_unknown(payload, fields)
        return payload

    def to_dict(self) -> dict[str, Any]:
        """The payload as it is published."""
        fields = {name: _plain(getattr(self, name)) for name in self.__struct_fields__}
        for name in self._sparse:
            if fields[name] is None or fields[name] is False:
                del fields[name]
        for name, value in vars(self).items():
            fields[name.removeprefix(_SHADOWED)] = _plain(value)
        return fields

    def __reduce__(self) -> tuple[Any, ...]:
        """msgspec's own way to pickle and to copy loses the unknown fields."""
        return *super().__reduce__(), vars(self)

    def __copy__(self) -> Self:
        twin = msgspec.structs.replace(self)
        vars(twin).update(vars(self))
        return twin


def _plain(value: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return {key: _plain(item) for key, item in value.items()}
    if kind is list:
        return [_plain(item) for item in value]
    return value.to_dict() if isinstance(value, Payload) else value


def _keep_unknown(typed: Any, raw: Any) -> None:
    if isinstance(typed, Payload) and isinstance(raw, dict):
        for name, value in raw.items():
            if name in typed.__struct_fields__:
                _keep_unknown(getattr(typed, name), value)
            else:
                vars(typed)[name if not hasattr(type(typed), name) else _SHADOWED + name] = value
    elif isinstance(typed, dict):
        for key, item in typed.items():
            _keep_unknown(item, raw[key])
    elif isinstance(typed, list) and typed and isinstance(typed[0], Payload):
        for item, raw_item in zip(typed, raw, strict=True):
            _keep_unknown(item, raw_item)
