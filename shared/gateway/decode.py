"""From Stripe's JSON to facts. Objects are recognised by the fields they have, never by a version string."""

from contextlib import suppress

import msgspec
from msgspec.structs import replace

from shared.core.credits import parse_credits
from shared.core.errors import Invalid
from shared.core.text import as_email
from shared.gateway import facts, shapes
from shared.gateway.event_types import UNDERSTOOD
from shared.gateway.expiring import parse_expiring
from shared.gateway.facts import ACCOUNT_KEY, CREDITS_KEY, EXPIRY_KEY, INSTANCE_KEY, TOP_UP_KEY, Fact
from shared.gateway.invoices import amounts_of, invoice_lines, metadata_of, subscription_of, tax_of
from shared.gateway.reading import Json, read
from shared.gateway.refusals import NotOurs, Undecodable
from shared.gateway.shapes import id_of
from shared.identity.accounts import is_account

_REFUND_EVENTS_SINCE = "2024-10-28"


class Decoder:
    """Knows whose objects are ours: those of one mode, and of one instance."""

    def __init__(self, livemode: bool, instance: str | None) -> None:
        self._livemode = livemode
        self._instance = instance

    def event(self, event_type: str, body: bytes) -> facts.FactBatch:
        if event_type not in UNDERSTOOD:
            raise NotOurs("creditd does not use this type of event")
        event = read(body, shapes.Event)
        if event.account:
            raise NotOurs("the event is a Connect account's")
        if event.livemode not in (None, self._livemode):
            raise NotOurs(f"the event is from {'live' if event.livemode else 'test'} mode and the Stripe key is not")
        return facts.FactBatch(self._facts(event), event.id)

    def _facts(self, event: shapes.Event) -> tuple[Fact, ...]:
        data = event.data.object
        match event.type.split("."):
            case ["checkout", "session", happened]:
                return self._session_event(data, event.created, happened)
            case ["customer", "subscription", _]:
                return (self.subscription(data, event.created, event.data.previous_attributes),)
            case ["customer", "deleted"]:
                return (facts.DeletedCustomer(read(data, shapes.Expanded).id),)
            case ["invoice", happened]:
                return self._invoice_event(read(data, shapes.Invoice), event.created, happened)
            case ["invoice_payment", "paid"]:
                return (invoice_payment(read(data, shapes.InvoicePayment)),)
            case ["charge", "refunded"]:
                return self._refunded_charge(data, event.created, event.api_version)
            case ["charge", "dispute", _]:
                return (reversal("dispute", read(data, shapes.Reversal), event.created),)
            case _:
                return (reversal("refund", read(data, shapes.Reversal), event.created),)

    def _session_event(self, data: Json, as_of: int, happened: str) -> tuple[Fact, ...]:
        owned = read(data, shapes.Owned)
        if happened == "completed" and (card := self._card_saved(owned, data, as_of)):
            return (card,)
        checkout = self._checkout(owned, data, as_of, happened)
        return (checkout, *(charged(data, checkout.payment_intent) if checkout.payment_intent else ()))

    def checkout(self, data: Json, as_of: int, happened: str | None = None) -> facts.Checkout:
        return self._checkout(read(data, shapes.Owned), data, as_of, happened)

    def _checkout(self, owned: shapes.Owned, data: Json, as_of: int, happened: str | None) -> facts.Checkout:
        account, credits_text = self._account(owned.metadata), (owned.metadata or {}).get(CREDITS_KEY)
        if (account is None and credits_text is None) or owned.mode not in ("payment", "subscription"):
            raise NotOurs(f"the Checkout Session is not a payment with metadata.{ACCOUNT_KEY}")
        if account is None or (credits_text is None and owned.mode == "payment"):
            raise Undecodable(f"the Checkout Session needs both metadata.{ACCOUNT_KEY} and metadata.{CREDITS_KEY}")
        bought, expiring = _bought(owned.metadata) if owned.mode == "payment" else (0, None)
        session = read(data, shapes.Session)
        return facts.Checkout(
            id=session.id,
            account=account,
            mode=owned.mode,
            status=_payment_status(session, happened),
            credits=bought,
            total_cents=session.amount_total or 0,
            currency=session.currency or "",
            created=session.created or as_of,
            payment_intent=id_of(session.payment_intent),
            subscription=id_of(session.subscription),
            invoice=id_of(session.invoice),
            expiring=expiring,
            tax_cents=(session.total_details and session.total_details.amount_tax) or 0,
            email=as_email(session.customer_details and session.customer_details.email),
        )

    def _card_saved(self, owned: shapes.Owned, data: Json, as_of: int) -> facts.CardSaved | None:
        if owned.mode != "setup" or not (account := self._top_up_account(owned.metadata)):
            return None
        session = read(data, shapes.Session)
        setup_intent = id_of(session.setup_intent)
        return facts.CardSaved(session.id, account, setup_intent, as_of) if setup_intent else None

    def _invoice_event(self, found: shapes.Invoice, as_of: int, happened: str) -> tuple[Fact, ...]:
        if top_up := self.top_up(found, as_of):
            return top_up
        if happened == "paid":
            return (self.invoice(found, as_of),)
        if happened == "overpaid":  # it speaks only for the balance: its lines have `invoice.paid`
            return (replace(self.invoice(found, as_of), subscription=None, lines=(), has_more_lines=False),)
        return (self._failed_start(found),)

    def top_up(self, found: shapes.Invoice, as_of: int) -> tuple[Fact, ...]:
        """Nothing, unless it is a top-up's. A draft that someone finalised before it had its line sells nothing."""
        if not (account := self._top_up_account(found.metadata)) or (found.status == "paid" and not found.lines.data):
            return ()
        bought, expiring = _bought(found.metadata)
        purchase = facts.TopUpPayment(
            id=found.id,
            account=account,
            status="completed" if found.status == "paid" else "failed" if found.status == "void" else "pending",
            credits=bought,
            total_cents=found.total,
            currency=found.currency or "",
            created=found.created or as_of,
            payment_intent=id_of(found.payment_intent),
            expiring=expiring,
            tax_cents=tax_of(found),
        )
        if found.status == "paid" and amounts_of(found, as_of).meets_credit:  # that bears on refunds of its plans
            return purchase, self.invoice(found, as_of)
        return (purchase,)

    def subscription(self, data: Json, as_of: int | None, previous: Json = b"null") -> facts.SubscriptionSnapshot:
        """With no `as_of`, the snapshot claims no more than to be as new as the subscription itself."""
        found = read(data, shapes.Subscription)
        created = found.created or as_of or 0
        return facts.SubscriptionSnapshot(
            id=found.id,
            account=self._account(found.metadata),
            customer=id_of(found.customer),
            created=created,
            had_trial=found.trial_end is not None or found.status == "trialing",
            state=_state(found),
            previous=_state_before(data, previous),
            as_of=as_of or created,
        )

    def invoice(self, found: shapes.Invoice, as_of: int) -> facts.PaidInvoice:
        if found.status not in (None, "paid"):
            raise NotOurs("the invoice is not paid")
        subscription, lines = subscription_of(found), invoice_lines(found.lines.data)
        carries_others = any(line.subscription not in (None, subscription) for line in lines)
        try:
            account = self._account(metadata_of(found)) if subscription else None
        except NotOurs:
            if not carries_others:
                raise
            subscription = account = None
        paid_at = (found.status_transitions and found.status_transitions.paid_at) or as_of
        amounts = amounts_of(found, paid_at)
        if not (subscription or carries_others or found.lines.has_more or amounts.meets_credit):
            raise NotOurs("the invoice is not a subscription's")
        return facts.PaidInvoice(
            id=found.id,
            subscription=subscription,
            account=account,
            customer=id_of(found.customer),
            total_cents=found.total,
            currency=found.currency or "",
            paid_at=paid_at,
            payment_intent=id_of(found.payment_intent),
            lines=lines,
            has_more_lines=found.lines.has_more,
            amounts=amounts,
            continues=found.billing_reason in ("subscription_update", "subscription_cycle"),
        )

    def _failed_start(self, found: shapes.Invoice) -> facts.FailedStart:
        subscription = subscription_of(found)
        if subscription is None or found.billing_reason != "subscription_create":
            raise NotOurs("the invoice is not the first of a subscription")
        return facts.FailedStart(found.id, subscription, self._account(metadata_of(found)))

    def _refunded_charge(self, data: Json, as_of: int, api_version: str | None) -> tuple[Fact, ...]:
        charge = read(data, shapes.Charge)
        payment_intent = _payment_intent(charge.payment_intent)
        listed = charge.refunds.data if charge.refunds else []
        total = facts.RefundedCharge(
            id=charge.id,
            payment_intent=payment_intent,
            invoice=id_of(charge.invoice),
            refunded_cents=charge.amount_refunded,
            lists_refunds=bool(listed and charge.refunds and not charge.refunds.has_more),
            is_ours=self._account(charge.metadata) is not None,
            as_of=as_of,
            refunds_have_events=api_version is None or api_version >= _REFUND_EVENTS_SINCE,
        )
        refunds = (reversal("refund", found, as_of, payment_intent) for found in listed)
        return (total, *charged(data, payment_intent), *refunds)

    def owner_of_top_up(self, metadata: shapes.Metadata) -> str | None:
        """None unless this is the metadata of one of our own top-ups."""
        with suppress(NotOurs, Undecodable):
            return self._top_up_account(metadata)
        return None

    def _top_up_account(self, metadata: shapes.Metadata) -> str | None:
        return self._account(metadata) if metadata and TOP_UP_KEY in metadata else None

    def _account(self, metadata: shapes.Metadata) -> str | None:
        if not metadata:
            return None
        if metadata.get(INSTANCE_KEY, self._instance) != self._instance:
            raise NotOurs(f"metadata.{INSTANCE_KEY} names another instance")
        account = metadata.get(ACCOUNT_KEY)
        if account is None or (isinstance(account, str) and is_account(account)):
            return account
        raise Undecodable(f"metadata.{ACCOUNT_KEY} must be user:<id> or org:<id>")  # unquoted: it may be an e-mail


def _bought(metadata: shapes.Metadata) -> tuple[int, dict[int, int] | None]:
    """A purchase's credits, and those of them that expire."""
    try:
        bought = parse_credits((metadata or {}).get(CREDITS_KEY) or "", name=f"metadata.{CREDITS_KEY}", plain=True)
        expiry = (metadata or {}).get(EXPIRY_KEY)
        return bought, parse_expiring(expiry, bought) if expiry else None
    except Invalid as error:
        raise Undecodable(error.detail) from None


def invoice_payment(found: shapes.InvoicePayment) -> facts.InvoicePayment:
    paid_at = found.status_transitions.paid_at if found.status_transitions else None
    payment_intent = _payment_intent(found.payment.payment_intent)
    return facts.InvoicePayment(found.id, payment_intent, id_of(found.invoice), found.amount_paid, paid_at)


def charged(data: Json, payment_intent: str) -> list[facts.Charged]:
    found = read(data, shapes.Priced)
    shown = found.presentment_details or shapes.Presentment()
    source = found.currency_conversion or shapes.Conversion()
    amounts = (
        (found.currency, found.amount),
        (shown.presentment_currency, shown.presentment_amount),
        (source.source_currency, source.amount_total),
    )
    return [
        facts.Charged(payment_intent, currency, cents)
        for currency, cents in amounts
        if currency and cents and cents > 0
    ]


def reversal(
    kind: facts.ReversalKind, found: shapes.Reversal, as_of: int, of_intent: str | None = None
) -> facts.Reversal:
    payment_intent, created = _payment_intent(found.payment_intent or of_intent), found.created or as_of
    return facts.Reversal(
        found.id, kind, payment_intent, found.amount, found.status or "", created, as_of, found.currency
    )


def _payment_status(session: shapes.Session, happened: str | None) -> facts.PaymentStatus:
    if session.status == "expired" or happened in ("expired", "async_payment_failed"):
        return "failed"
    complete = session.status == "complete" or (session.status is None and happened is not None)
    nothing_to_pay = session.mode == "subscription" or session.amount_total == 0
    if session.payment_status == "paid" or (
        complete and nothing_to_pay and session.payment_status == "no_payment_required"
    ):
        return "completed"
    intent = session.payment_intent  # the session itself never shows that a delayed payment failed
    gave_up = isinstance(intent, shapes.Expanded) and intent.status in ("requires_payment_method", "canceled")
    return "failed" if complete and gave_up else "pending"


def _state(found: shapes.Subscription) -> facts.State:
    items = tuple(
        facts.Item(
            price,
            item.current_period_start or found.current_period_start,
            item.current_period_end or found.current_period_end,
        )
        for item in found.items.data
        if (price := id_of(item.price or item.plan))
    )
    account = (found.metadata or {}).get(ACCOUNT_KEY)
    return facts.State(
        status=found.status,
        items=items,
        cancel_at_period_end=bool(found.cancel_at_period_end),
        cancel_at=found.cancel_at,
        account=account if isinstance(account, str) and is_account(account) else None,
        trial_start=found.trial_start,
        trial_end=found.trial_end,
        collection_paused=found.pause_collection is not None,
    )


def _state_before(data: Json, previous: Json) -> facts.State | None:
    if not isinstance(changed := read(previous, object), dict):
        return None
    now = read(data, dict)
    if isinstance(changed.get("metadata"), dict):  # it lists only the keys that changed
        changed["metadata"] = (now.get("metadata") or {}) | changed["metadata"]
    try:
        return _state(msgspec.convert(now | changed, shapes.Subscription))
    except msgspec.ValidationError:
        return None  # it would only have helped to break a tie


def _payment_intent(link: shapes.Link) -> str:
    if link is None:
        raise NotOurs("it names no PaymentIntent, as all our payments do")
    return id_of(link)
