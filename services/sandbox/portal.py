"""The billing portal's configurations and sessions."""

from collections.abc import Mapping
from typing import Any

from stripe.params.billing_portal import ConfigurationCreateParams, ConfigurationUpdateParams, SessionCreateParams

from services.sandbox.balances import Balances
from services.sandbox.errors import missing, require
from services.sandbox.model import Json, PortalConfiguration, PortalSession
from services.sandbox.params import check, check_url, updated_metadata
from services.sandbox.store import operation


class Portal(Balances):
    @operation
    def create_portal_configuration(self, params: Mapping[str, Any]) -> str:
        checked = check(params, ConfigurationCreateParams)
        self._check_configuration(checked)
        return self._add(PortalConfiguration(self._id("bpc"), self.now, checked)).id

    @operation
    def update_portal_configuration(self, configuration_id: str, params: Mapping[str, Any]) -> None:
        configuration = self.state.get(PortalConfiguration, configuration_id)
        checked, old = check(params, ConfigurationUpdateParams, keep_empty=True), configuration.params
        features = {name: old["features"].get(name, {}) | each for name, each in checked.get("features", {}).items()}
        new = {name: value for name, value in (old | checked).items() if value != ""}
        self._check_configuration(new | {"features": features})
        metadata = updated_metadata(old.get("metadata", {}), checked)
        configuration.params = new | {"features": old["features"] | features, "metadata": metadata}
        configuration.active = checked.get("active", configuration.active)

    @operation
    def deactivate_portal_configuration(self, configuration_id: str) -> None:
        self.state.get(PortalConfiguration, configuration_id).active = False

    @operation
    def create_portal_session(self, params: Mapping[str, Any]) -> str:
        checked = check(params, SessionCreateParams)
        check_url(checked, "return_url")
        customer = self._required_customer(checked)
        # A default can only be saved in the Dashboard, and a new account has none.
        require("configuration" in checked, "No configuration was given, and there is no default.")
        configuration = self.state.get(PortalConfiguration, checked["configuration"], "configuration")
        require(configuration.active, f"The configuration {configuration.id} is not active.", "configuration")
        return_url = checked.get("return_url", configuration.params.get("default_return_url"))
        return self._add(PortalSession(self._id("bps"), self.now, customer.id, configuration.id, return_url)).id

    def _check_configuration(self, params: Json) -> None:
        check_url(params, "default_return_url")
        update, param = params["features"].get("subscription_update", {}), "features[subscription_update]"
        for name in ("default_allowed_updates", "products"):
            if update.get("enabled") and name not in update:
                raise missing(f"{param}[{name}]")
        param += "[products]"
        require(len(update.get("products", [])) <= 10, "The portal offers at most 10 products.", param)
        for product in update.get("products", []):
            prices = [self._for_sale(price_id, param) for price_id in product["prices"]]
            for price in prices:
                require(price.product == product["product"], f"{price.id} belongs to another product.", param)
                require(price.interval, f"{price.id} is not a recurring price.", param)
            kinds = {(price.months, price.currency) for price in prices}
            require(len(kinds) == len(prices), "A product's prices must differ in interval.", param)
