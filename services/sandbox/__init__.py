"""A small stateful stand-in for Stripe, which the real SDK can talk to over HTTP. It imitates:

- products, prices, customers, webhook endpoints and the billing portal;
- hosted Checkout, paid by card, voucher or bank debit, or in setup mode to save a card;
- Stripe Tax and Managed Payments, with tax added to a price or included in it. Where Managed Payments is on by
  default, a session in setup mode must turn it off;
- subscriptions in flexible and classic billing mode: plan and trial changes, paused collection, failed payments;
- invoices: prorations that wait for any invoice of their customer, several payments, overpayment, credit notes,
  voiding, and the customer's balance;
- one-off invoices, from the draft to a saved card that pays, declines or needs authentication, and their hosted page;
- refunds and disputes;
- signed webhooks in three generations of payload, sent to a registered endpoint only on a loopback address;
- idempotency keys that last a day, calls that fail with a chosen status and error code, and calls that take effect but
  lose their answer.

It refuses the parameters that Stripe would refuse, and its clock can be moved.

It does not imitate:

- Connect, embedded Checkout, subscriptions of several items, schedules, or the statuses `paused` and `unpaid`;
- coupon objects: a discount is chosen when paying, and covers the first invoice;
- tax by place, product or tax id: one rate holds for all, and credit notes show none;
- currency conversion: the payer states what Adaptive Pricing showed, and a customer has one balance;
- a subscription invoice's hour as a draft, or automatic retries: a failed payment is tried again, and a pending one
  concluded, only on request;
- prorations by anything but list price, or an invoice for moving the end of a running trial;
- events about products, prices and invoice items, or an endpoint's own `api_version`: all get the sandbox's `shape`.

The rules are layered, each file building on the one before: `store`, `products`, `taxes`, `payments`, `balances`,
`invoices`, `credit_notes`, `billing`. From there `changes`, `subscriptions`, `subscription_calls`, `customers`,
`checkout` and `card_setup` are one branch, and `drafts` and `card_payments` another. `sandbox` joins them with
`portal` and `endpoints`.

Pages and controls ask for no key, so keep it on a loopback address.
"""

from services.sandbox.app import create_app
from services.sandbox.courier import Courier, Faults, encode, sign
from services.sandbox.errors import SandboxError
from services.sandbox.model import Card, Price, Shape
from services.sandbox.sandbox import ApiRequest, Sandbox

__all__ = [
    "ApiRequest",
    "Card",
    "Courier",
    "Faults",
    "Price",
    "Sandbox",
    "SandboxError",
    "Shape",
    "create_app",
    "encode",
    "sign",
]
