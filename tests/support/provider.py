"""An identity provider on a loopback port."""

import time
from contextlib import asynccontextmanager

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from services.process.lifecycle import listen, serving


@asynccontextmanager
async def answering(respond):
    """The URL of a server that has one answer."""
    with listen("127.0.0.1", 0) as sock:
        url = f"http://127.0.0.1:{sock.getsockname()[1]}/jwks"
        async with serving(Starlette(routes=[Route("/jwks", respond)]), sock):
            yield url


class Provider:
    def __init__(self):
        self.keys, self.fetches, self.down = {}, 0, False

    def issue(self, key_id, key=None, **claims):
        payload = {"sub": "u1", "exp": int(time.time()) + 60, "iss": "idp", "aud": "app", **claims}
        return self.sign(key_id, payload, key)

    def sign(self, key_id, payload, key=None):
        key = key or self.keys[key_id]
        return jwt.encode(payload, key, self._algorithm(key), {"kid": key_id})

    def _algorithm(self, key):
        return "HS256" if isinstance(key, str) else "RS256" if isinstance(key, rsa.RSAPrivateKey) else "ES256"

    async def publish(self, _request):
        self.fetches += 1
        listed = [
            jwt.get_algorithm_by_name(self._algorithm(key)).to_jwk(
                key if isinstance(key, str) else key.public_key(), as_dict=True
            )
            | {"kid": key_id}
            for key_id, key in self.keys.items()
        ]
        return JSONResponse({"keys": listed}, 500 if self.down else 200)

    def published(self):
        return answering(self.publish)
