"""pymemcache over TLS with a password, pointed at PORT CERTIFICATE."""

import ssl
import sys

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError

context = ssl.create_default_context(cafile=sys.argv[2])
context.check_hostname = False


def connect():
    return Client(("127.0.0.1", int(sys.argv[1])), tls_context=context, default_noreply=False, timeout=10)


client = connect()
assert client.set("login", b"application sesame")
assert client.set("key", b"value") and client.get("key") == b"value"
try:
    connect().get("key")
except MemcacheClientError as error:
    assert "unauthenticated" in str(error)
else:
    raise AssertionError("a client with no password was served")
