"""Finds variables that look like misspelt settings, so that a typo does not silently leave a default in force."""

import re
from collections.abc import Mapping
from difflib import get_close_matches

from shared.config.settings import NAMES

_PREFIX = "CREDITD_"
# What Kubernetes sets in every pod for a Service named creditd or creditd-api.
_SERVICE_LINK = re.compile(r".*_(SERVICE_HOST|SERVICE_PORT\w*|PORT_[0-9]+_(TCP|UDP|SCTP)\w*)")


def misspelt_settings(values: Mapping[str, str]) -> list[str]:
    """One warning for each misspelt name. Warnings never include the value, which may be a secret."""
    found = []
    for name, value in sorted(values.items()):
        if name in NAMES or not value or _SERVICE_LINK.fullmatch(name) or re.match("(tcp|udp|sctp)://", value):
            continue
        meant = _meant_by(name[:100].upper())
        if meant or name.upper().startswith(_PREFIX):
            # Cut the name at a wrong separator, as in `NAME:value=`, because the rest may be a secret value.
            shown = re.split(r"[^\w.-]", name[:100], flags=re.ASCII)[0]
            found.append(f"{shown} is not a setting, and is ignored." + (f" Did you mean {meant}?" if meant else ""))
    return found


def _meant_by(name: str) -> str | None:
    if not name.startswith("CRED"):
        return None
    by_ending = {known.removeprefix(_PREFIX): known for known in NAMES}
    # A name without the full prefix may belong to another program, so it needs a closer match.
    cutoff = 0.7 if name.startswith(_PREFIX) else 0.95
    matches = get_close_matches(name.partition("_")[2], by_ending, n=1, cutoff=cutoff)
    return by_ending[matches[0]] if matches else None
