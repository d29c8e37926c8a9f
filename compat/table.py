"""From the names of earlier releases to today's. A name in another module is written `module:name`."""

# Modules that have moved. Each also has a file in `modules/`, in the folder of the package that it has left.
MODULES: dict[str, str] = {}

# By today's module: the names that it, or the module that it once was, no longer has.
NAMES: dict[str, dict[str, str]] = {
    "services.api.subscriptions": {"Status": "shared.views:Status"},
    "services.sandbox.api": {
        "Handler": "services.sandbox.api.calls:Handler",
        "RETENTION_S": "services.sandbox.api.routes:RETENTION_S",
    },
    "services.sandbox.checkout": {
        "EXCLUSIVE": "services.sandbox.checkout_rules:EXCLUSIVE",
        "MAX_CHARGE_CENTS": "services.sandbox.checkout_rules:MAX_CHARGE_CENTS",
        "ONLY_IN_MODE": "compat.sandbox:ONLY_IN_MODE",
    },
    "services.sandbox.controls": {"Chance": "services.sandbox.control_bodies:Chance"},
    "services.sandbox.pages": {"RECENT_PAYMENTS": "compat.sandbox:RECENT_PAYMENTS"},
    "services.sandbox.render": {
        "ADDRESS": "services.sandbox.render.fields:ADDRESS",
        "EMBEDDED_LINES": "services.sandbox.render.invoices:EMBEDDED_LINES",
        "NO_TAX": "compat.sandbox:NO_TAX",
        "PRICES_CREATED": "services.sandbox.model.account:PRICES_CREATED",
    },
}

# By today's module: methods and attributes that a class no longer has.
MEMBERS: dict[str, dict[str, str]] = {
    "services.sandbox.api.routes": {
        "Api.fetch_price": "compat.sandbox:fetch_price",
        "Api.list_configurations": "compat.sandbox:list_configurations",
        "Api.list_invoice_payments": "compat.sandbox:list_invoice_payments",
        "Api.list_lines": "compat.sandbox:list_lines",
        "Api.list_webhook_endpoints": "compat.sandbox:list_webhook_endpoints",
    },
}

# By today's module: arguments that have a new name.
ARGUMENTS: dict[str, dict[str, dict[str, str]]] = {}
