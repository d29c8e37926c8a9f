"""The bottom layer: records, ids, the passing of time, the event log and the file they are kept in."""

import heapq
import json
import os
import random
import string
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar, get_args

import msgspec
import stripe

from services.sandbox.errors import no_such, require
from services.sandbox.legacy import downgrade, exists_in
from services.sandbox.model import AnyRecord, Json, Price, Product, Shape, State
from services.sandbox.render import render, render_price, render_product
from services.sandbox.saved import read_state
from shared.core.clock import Clock

DAY_S = 86_400
ID_ALPHABET = string.ascii_letters + string.digits

A = TypeVar("A", bound=AnyRecord)
S = TypeVar("S", bound="Store")
T = TypeVar("T")
P = ParamSpec("P")


def operation(method: Callable[Concatenate[S, P], T]) -> Callable[Concatenate[S, P], T]:
    """Marks a public method that changes something, all within one moment."""

    @wraps(method)
    def run(store: S, /, *args: P.args, **kwargs: P.kwargs) -> T:
        with store.moment():
            result = method(store, *args, **kwargs)
            store._changed = True
            return result

    return run


class Store(ABC):
    def __init__(self, base_url: str, clock: Clock, prices: Iterable[Price], seed: int | None) -> None:
        self.base_url = base_url
        self.clock = clock
        self.prices = {price.id: price for price in prices}
        self.state = State()
        self.now = clock.unix()
        self.on_change: Callable[[], object] | None = None
        self.listeners: list[Callable[[Json], None]] = []
        self.seed = seed
        self._random = random.Random(seed)
        self._lock = threading.RLock()  # a test's thread and its server's share one sandbox
        self._in_moment = False
        self._changed = False

    @property
    def events(self) -> list[Json]:
        return self.state.events

    @property
    def products(self) -> dict[str, Product]:
        """Those that the given prices imply, and those made or changed through the API."""
        implied = {each.product: Product(each.product, each.name, each.tax_code) for each in self.prices.values()}
        return implied | self.state.products

    @property
    def shape(self) -> Shape:
        """The generation of payload that new events take."""
        return self.state.shape

    @shape.setter
    def shape(self, shape: Shape) -> None:
        require(shape in get_args(Shape), f"The shape must be one of {', '.join(get_args(Shape))}.", "shape")
        with self.moment():
            self.state.shape = shape
            self._changed = True

    @property
    def managed_payments(self) -> bool:
        """Whether a Checkout Session uses Managed Payments unless it says otherwise."""
        return self.state.managed_payments

    @managed_payments.setter
    @operation
    def managed_payments(self, enabled: bool) -> None:
        self.state.managed_payments = enabled

    def retrieve(self, object_id: str) -> Json:
        """Any object, as the API would answer."""
        with self.moment():
            if object_id in self.prices:
                return render_price(self.prices[object_id], self.state)
            if object_id not in self.state.records:
                if product := self.products.get(object_id):
                    return render_product(product)
                raise no_such("object", object_id)
            answer = render(self.state.records[object_id], self.state, self.base_url)
            if getattr(self.state.records[object_id], "deleted", False):
                return {"id": object_id, "object": answer["object"], "deleted": True}
            return answer

    def price(self, price_id: str, param: str | None = None) -> Price:
        if price_id not in self.prices:
            raise no_such("price", price_id, param)
        price = self.prices[price_id]
        product = self.state.products.get(price.product)
        return msgspec.structs.replace(price, name=product.name, tax_code=product.tax_code) if product else price

    @contextmanager
    def moment(self) -> Iterator[None]:
        """Does what has fallen due, each thing at its own time, then holds `now` still for the block."""
        with self._lock:
            if self._in_moment:
                yield
                return
            self._in_moment = True
            try:
                present, agenda = self.clock.unix(), self.state.agenda
                while agenda and agenda[0][0] <= present:
                    due_at, record_id = heapq.heappop(agenda)
                    self.now = max(self.now, due_at)
                    if record := self.state.records.get(record_id):  # a draft may have been deleted
                        self._fall_due(record)
                self.now = present
                yield
            finally:
                changed, self._changed, self._in_moment = self._changed, False, False
                if changed and self.on_change:
                    self.on_change()

    def tick(self) -> None:
        """Does whatever is due now. Every other call starts by doing the same."""
        with self.moment():
            pass

    def advance(self, seconds: int) -> None:
        """Moves the clock, through every renewal, trial end, cancellation and expiry on the way."""
        require(seconds >= 0, "The clock only moves forward.", "seconds")
        with self._lock:
            self.clock.advance(seconds)
            self._changed = True
            self.tick()

    def save(self, path: str | Path) -> None:
        with self._lock:
            self.state.clock_offset_s = self.clock.offset_s
            text = json.dumps(msgspec.to_builtins(self.state))  # msgspec's encoder refuses lone surrogates
            with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
                draft = Path(folder, "draft")
                with draft.open("w") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(path)

    def load(self, path: str | Path) -> None:
        with self._lock:
            self.state = read_state(Path(path).read_bytes())
            self.prices |= {price_id: listing.price for price_id, listing in self.state.listings.items()}
            self.clock.offset_s = self.state.clock_offset_s
            self.now = self.events[-1]["created"] if self.events else self.clock.unix()
            if self.seed is not None:  # starting the sequence over would repeat the ids just loaded
                kept = (self.state.records, self.events, self.state.listings, self.state.products)
                self._random.seed(f"{self.seed} {[len(each) for each in kept]}")

    @abstractmethod
    def _fall_due(self, record: AnyRecord) -> None:
        """Called at each time scheduled for `record`, which may have moved on since."""

    def _schedule(self, record: AnyRecord, due_at: int) -> None:
        heapq.heappush(self.state.agenda, (due_at, record.id))

    def _id(self, prefix: str, length: int = 24) -> str:
        return f"{prefix}_{''.join(self._random.choices(ID_ALPHABET, k=length))}"

    def _add(self, record: A) -> A:
        self.state.records[record.id] = record
        return record

    def _snapshot(self, record: AnyRecord) -> Json:
        return downgrade(render(record, self.state, self.base_url), self.state)

    def _emit(self, event_type: str, record: AnyRecord, before: Json | None = None) -> None:
        """Logs an event. With a snapshot from `before` it is an update, skipped if nothing differs."""
        if not exists_in(self.shape, event_type):
            return
        data = {"object": self._snapshot(record)}
        if before is not None:
            if before == data["object"]:
                return
            data["previous_attributes"] = _differences(before, data["object"])
        event = {
            "id": self._id("evt"),
            "object": "event",
            "api_version": stripe.api_version if self.shape == "current" else self.shape,
            "created": self.now,
            "data": data,
            "livemode": False,
            "pending_webhooks": 1,
            "request": {"id": None, "idempotency_key": None},
            "type": event_type,
        }
        self.events.append(event)
        self._changed = True
        for listener in self.listeners:
            listener(event)


def _differences(before: Json, after: Json) -> Json:
    """The old values of what changed: objects field by field, arrays whole, and null for a new key."""
    return {
        name: _differences(old, new) if isinstance(old, dict) and isinstance(new, dict) else old
        for name, old in (dict.fromkeys(after) | before).items()
        if old != (new := after.get(name))
    }
