"""Named choices, such as the methods or the slicings, that grow by adding a file."""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import TypeVar

from torch_offshell.errors import unknown

Entry = TypeVar("Entry")


class Registry(Mapping[str, Entry]):
    """The entries that the modules of `package` add, all of which are imported on first use."""

    def __init__(self, kind: str, package: str | None = None) -> None:
        self._kind, self._package = kind, package
        self._entries: dict[str, Callable[[], Entry]] = {}

    def add(self, name: str, entry: Entry) -> None:
        """Register an entry."""
        self.add_later(name, lambda: entry)

    def add_later(self, name: str, make: Callable[[], Entry]) -> None:
        """Register an entry that is slow to make, and so is made when it is first used."""
        if name in self._entries:
            raise ValueError(f"There are two of the {self._kind} {name!r}.")
        self._entries[name] = cache(make)

    def find(self, name: object) -> str | None:
        """Return the registered spelling of a name that is given in any case and spacing."""
        word = "".join(str(name).lower().split())
        return next((known for known in self if known.lower() == word), None)

    def spelling(self, name: object) -> str:
        """Do `find`, and refuse a name that is not there."""
        known = self.find(name)
        if known is None:
            raise unknown(self._kind, name, self)
        return known

    def named(self, name: object) -> Entry:
        """Return the entry that a user's word stands for."""
        return self[self.spelling(name)]

    def _loaded(self) -> dict[str, Callable[[], Entry]]:
        if package := self._package:
            for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
                import_module(module.name)
            self._package = None
        return self._entries

    def __getitem__(self, name: str) -> Entry:
        return self._loaded()[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._loaded()))

    def __len__(self) -> int:
        return len(self._loaded())
