"""The currencies that Stripe charges in, their decimal places and smallest charges: https://docs.stripe.com/currencies."""

from decimal import Decimal

_LISTED = """
    aed afn all amd ang aoa ars aud awg azn bam bbd bdt bgn bhd bif bmd bnd bob brl bsd btn bwp byn bzd cad cdf chf clp
    cny cop crc cve czk djf dkk dop dzd egp etb eur fjd fkp gbp gel ghs gip gmd gnf gtq gyd hkd hnl hrk htg huf idr ils
    inr isk jmd jod jpy kes kgs khr kmf krw kwd kyd kzt lak lbp lkr lrd lsl mad mdl mga mkd mmk mnt mop mur mvr mwk mxn
    myr mzn nad ngn nio nok npr nzd omr pab pen pgk php pkr pln pyg qar ron rsd rub rwf sar sbd scr sek sgd shp sle sos
    srd std svc szl thb tjs tnd top try ttd twd tzs uah ugx usd uyu uzs vnd vuv wst xaf xcd xcg xof xpf yer zar zmw
"""

CURRENCIES = frozenset(_LISTED.split())  # across all countries: one Stripe account may support fewer

# In each currency's smallest unit. Stripe applies the minimum of the account's payout currency, and publishes minimums
# only for payout currencies.
_FIFTY = "ars aud brl cad chf cop eur idr ils inr jpy krw nzd php rub sgd usd zar"
MINIMUM_CHARGES = dict.fromkeys(_FIFTY.split(), 50) | {
    "aed": 200,
    "czk": 1500,
    "dkk": 250,
    "gbp": 30,
    "hkd": 400,
    "huf": 17_500,
    "mxn": 1000,
    "myr": 200,
    "nok": 300,
    "pln": 200,
    "ron": 200,
    "sek": 300,
    "thb": 1000,
}


_NO_DECIMALS = "bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf"
_THREE_DECIMALS = "bhd jod kwd omr tnd"


def format_money(cents: int, currency: str) -> str:
    return f"{major_units(cents, currency)} {currency.upper()}"


def major_units(cents: int, currency: str) -> Decimal:
    """1299 is 12.99 dollars but 1299 yen."""
    places = 0 if currency in _NO_DECIMALS.split() else 3 if currency in _THREE_DECIMALS.split() else 2
    return Decimal(cents).scaleb(-places)
