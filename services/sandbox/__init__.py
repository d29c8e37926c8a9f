"""A small stateful stand-in for Stripe, which the real SDK can talk to over HTTP.

It imitates hosted Checkout, subscriptions and their invoices, refunds, disputes, the billing portal and
signed webhooks in three generations of payload. It refuses the parameters that Stripe would refuse, and
its clock can be moved. The rules are layered, each file building on the one before: `store`, `payments`,
`invoices`, `subscriptions`, `checkout`, `sandbox`.

It does not imitate tax, currency conversion, Connect, setup mode, embedded Checkout, coupon objects (a
discount is chosen when paying and covers the first invoice), subscriptions of several items, pausing or
credit notes. Invoices are charged the second they are made, with no hour as a draft, and a failed one is
retried only on request. Prorations go by list price. A subscription begun with a delayed payment stays
`incomplete` until that settles. Pages and controls ask for no key, so keep it on a loopback address.
"""

from services.sandbox.app import create_app
from services.sandbox.courier import Courier, Faults, encode, sign
from services.sandbox.errors import SandboxError
from services.sandbox.model import Price, Shape
from services.sandbox.sandbox import Sandbox

__all__ = ["Courier", "Faults", "Price", "Sandbox", "SandboxError", "Shape", "create_app", "encode", "sign"]
