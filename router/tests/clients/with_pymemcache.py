import sys

from pymemcache.client.base import Client

client = Client((sys.argv[1], int(sys.argv[2])), default_noreply=False)
items = {f"key{number}": b"value%d" % number for number in range(100)}

assert client.get("key0") is None
assert client.set_many(items) == []
assert client.get_many([*items, "absent"]) == items
assert not client.add("key0", "other")
assert client.append("key0", "!")
value, version = client.gets("key0")
assert value == b"value0!"
assert client.cas("key0", "1", version) is True
assert client.cas("key0", "2", version) is False
assert client.incr("key0", 41) == 42
assert client.touch("key0", 100)
assert client.delete("key0")
client.set("quiet", "v", noreply=True)
assert client.get("quiet") == b"v"
assert client.stats()[b"get_hits"] > 100
assert client.flush_all()
assert client.get("key1") is None
