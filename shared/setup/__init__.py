"""Making a Stripe account match the catalog.

Each part looks at Stripe, and answers with the steps that are left. Stripe is the record of what has been done, so
a run that was cut short is finished by the next, and an empty database learns everything again.
"""

from shared.runtime import Runtime
from shared.setup.endpoint import ShowSecret, endpoint_steps
from shared.setup.plans import plan_steps
from shared.setup.step import Step


async def steps_left(runtime: Runtime, webhook_url: str, show: ShowSecret, *, adopt: bool = False) -> list[Step]:
    """This changes nothing. The endpoint comes last, so that its secret ends the output."""
    return [*await plan_steps(runtime), *await endpoint_steps(runtime, webhook_url, show, adopt=adopt)]
