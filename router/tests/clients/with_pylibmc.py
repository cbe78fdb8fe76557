import sys

import pylibmc

client = pylibmc.Client([f"{sys.argv[1]}:{sys.argv[2]}"], binary=True, behaviors={"cas": True, "tcp_nodelay": True})
items = {f"key{number}": {"pickled": number} for number in range(100)}

assert client.get("key0") is None
assert client.set_multi(items) == []
assert client.get_multi([*items, "absent"]) == items
assert not client.add("key0", "other")
assert client.replace("key0", 1)
value, version = client.gets("key0")
assert value == 1
assert client.cas("key0", 2, version)
assert not client.cas("key0", 3, version)
assert client.incr("key0", 40) == 42
assert client.touch("key0", 100)
assert client.delete("key0")
assert int(client.get_stats()[0][1]["get_hits"]) > 100
assert client.flush_all()
assert client.get("key1") is None
