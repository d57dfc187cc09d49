"""Work that several threads need, and share out between them."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Generic, TypeVar

Made = TypeVar("Made")


class MadeTogether(Generic[Made]):
    """Each thing is made once, by whichever thread comes to it first. Behind a lock, the others would wait idle."""

    def __init__(self, makers: Iterable[Callable[[], Made]]) -> None:
        self._waiting = deque((make, Future[Made]()) for make in makers)
        self._futures = [future for _, future in self._waiting]

    def get(self) -> list[Made]:
        self.help()
        return [future.result() for future in self._futures]

    def help(self) -> None:
        """Make what nobody has begun."""
        while True:
            try:
                make, future = self._waiting.popleft()
            except IndexError:
                return
            try:
                future.set_result(make())
            except BaseException as error:
                future.set_exception(error)
                raise
