import ssl
import sys

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError

host, port, authority, password = sys.argv[1:]
client = Client((host, int(port)), tls_context=ssl.create_default_context(cafile=authority), default_noreply=False)

try:
    client.get("python")
except MemcacheClientError as error:
    assert "unauthenticated" in str(error)
else:
    sys.exit("a get was served with no password")

assert client.set("auth", f"anyone {password}")
assert client.set("python", "value")
assert client.get("python") == b"value"
