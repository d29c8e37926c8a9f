"""Connection slots for reading lists. OFFSET scans every earlier row, so deep pages have separate slots."""

from contextlib import AbstractAsyncContextManager

from shared.core.fair_share import FairShare

DEEP_OFFSET = 1000


class Pages:
    def __init__(self, pool_size: int = 10) -> None:
        self._shallow = FairShare(pool_size // 3, slots_each=2)
        self._deep = FairShare(pool_size // 5)

    def slot(self, account: str, offset: int = 0) -> AbstractAsyncContextManager[None]:
        return (self._deep if offset >= DEEP_OFFSET else self._shallow).slot(account)

    def long_slot(self, name: str) -> AbstractAsyncContextManager[None]:
        """A slot for a read that scans whole tables."""
        return self._deep.slot(name)
