"""An unmodified pymemcache client, pointed at HOST PORT."""

import sys

from pymemcache.client.base import Client

client = Client((sys.argv[1], int(sys.argv[2])), default_noreply=False, timeout=10)
values = {f"python:{number}": f"value {number}".encode() for number in range(100)}
assert client.set_many(values) == []
assert client.get_many(values) == values
assert client.delete("python:0") and client.get("python:0") is None
assert client.add("python:counter", b"41") and client.incr("python:counter", 1) == 42
value, cas = client.gets("python:1")
assert client.cas("python:1", b"first", cas) and not client.cas("python:1", b"second", cas)
