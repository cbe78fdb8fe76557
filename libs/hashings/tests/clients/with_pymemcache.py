"""Prints where pymemcache sends each key. ../hashings/client.rs has the format."""

import sys
from pathlib import Path

from pymemcache.client.base import normalize_server_spec
from pymemcache.client.hash import HashClient

keys = Path(sys.argv[1]).read_bytes().split(b"\n")
for trial in sys.argv[2:]:
    settings, *servers = trial.split()
    key_type, _, prefix = settings.partition(",")
    client = HashClient(servers, allow_unicode_keys=True, key_prefix=prefix.encode())
    places = {normalize_server_spec(server): place for place, server in enumerate(servers)}
    given = keys if key_type == "bytes" else [key.decode() for key in keys]
    print(" ".join(str(places[client._get_client(key).server]) for key in given))
