"""Gets every key through pylibmc, so that the servers see which are theirs. ../hashings/client.rs has the format."""

import json
import sys
from pathlib import Path

import pylibmc

keys = Path(sys.argv[1]).read_bytes().split(b"\n")
behaviors, *servers = sys.argv[2].split()
client = pylibmc.Client(servers, behaviors=json.loads(behaviors))
for start in range(0, len(keys), 1000):
    client.get_multi(keys[start : start + 1000])
