"""Results that are computed when they are first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Later(Generic[T]):
    """Calling it gives `work()`, which runs once and is then let go, with all that it held."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work: Callable[[], T] | None = work

    def __call__(self) -> T:
        if (work := self._work) is not None:
            self._value = work()
            self._work = None
        return self._value


def accepts_later(*names: str) -> Callable[[type[T]], type[T]]:
    """Let these fields of a dataclass be given a `Later` in place of their value."""

    def field(name: str) -> property:
        def read(instance: Any) -> Any:
            value = vars(instance)[name]
            return value() if isinstance(value, Later) else value

        return property(read, lambda instance, value: vars(instance).update({name: value}))

    def decorate(kind: type[T]) -> type[T]:
        for name in names:
            setattr(kind, name, field(name))
        return kind

    return decorate
