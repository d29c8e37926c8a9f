"""A Redis database belongs to one installation, as workers take whatever is in its queue."""

from redis.asyncio import Redis

from shared.core.errors import ConfigError
from shared.postgres.database import Reader

OWNER_KEY = "creditd:installation"

# Marks an unowned database as ours. If Redis is out of memory the mark is skipped, so that the backlog can still drain.
OWNER_SCRIPT = f"""
local function is_ours(installation)
    local owner = redis.call('GET', '{OWNER_KEY}')
    if not owner then redis.pcall('SET', '{OWNER_KEY}', installation) end
    return not owner or owner == installation
end
"""

SHARED_REDIS = (
    "The Redis database in REDIS_URL belongs to an installation with another Postgres database, "
    "and the two would take each other's events."
)
SHARED_REDIS_FIX = (
    "Give this one a database number of its own in REDIS_URL. "
    "Or, if it replaces the other, stop that one and run `creditd claim-redis`."
)


class SharedRedis(ConfigError):
    def __init__(self) -> None:
        super().__init__(f"{SHARED_REDIS} {SHARED_REDIS_FIX}")


async def installation_id(reader: Reader) -> str:
    """The id is created by the first migration, so a restored backup keeps it."""
    return str(await reader.fetchval("SELECT id FROM installation"))


async def require_own_redis(redis: Redis, installation: str) -> None:
    if not await redis.register_script(OWNER_SCRIPT + "return is_ours(ARGV[1])")([], [installation]):
        raise SharedRedis


async def belongs_to_another(redis: Redis, installation: str) -> bool:
    return await redis.get(OWNER_KEY) not in (None, installation.encode())


async def take_over_redis(redis: Redis, installation: str) -> None:
    await redis.set(OWNER_KEY, installation)
