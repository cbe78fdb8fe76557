import sys

from meta_memcache import (
    CacheClient,
    Key,
    LeasePolicy,
    ServerAddress,
    connection_pool_factory_builder,
)

client = CacheClient.cache_client_from_servers(
    servers=[ServerAddress(host=sys.argv[1], port=int(sys.argv[2]))],
    connection_pool_factory_fn=connection_pool_factory_builder(connection_timeout=30, recv_timeout=30),
)
items = {Key(f"key{number}"): [number] for number in range(100)} | {Key("späced key"): "sent in base64"}

assert client.get("key0") is None
assert all(client.set(key, value, ttl=100) for key, value in items.items())
assert client.multi_get([*items, Key("absent")]) == items | {Key("absent"): None}
value, version = client.get_cas("key0")
assert value == [0]
assert client.set("key0", 1, ttl=100, cas_token=version)
assert not client.set("key0", 2, ttl=100, cas_token=version)
assert client.delta_and_get("key0", 41) == 42
assert client.touch("key0", ttl=100)
assert client.delete("key0")
client.set("quiet", "v", ttl=100, no_reply=True)
assert client.get("quiet") == "v"

value, token = client.get_or_lease_cas("leased", lease_policy=LeasePolicy())
assert value is None
assert client.set("leased", "filled", ttl=100, cas_token=token)
assert client.get_or_lease("leased", lease_policy=LeasePolicy()) == "filled"
