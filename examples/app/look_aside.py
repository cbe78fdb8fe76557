"""The look-aside loop with leases and remote markers, on a stock pymemcache. It shares keys with the Rust application."""

import argparse
import json
import secrets
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

import pymysql  # type: ignore[import-untyped]
from pymemcache.client.base import Client  # type: ignore[import-untyped]
from pymemcache.exceptions import MemcacheError  # type: ignore[import-untyped]

TTL = 3600
MARKER_TTL = 60
LEASE_WAIT = 1.0
CACHE_ERRORS = (MemcacheError, OSError)


def ask(cache: Client, command: str, data: bytes | None = None) -> str:
    """Sends a command that has an answer of one line."""
    request = command.encode() if data is None else command.encode() + b"\r\n" + data
    return str(cache.raw_command(request).decode())


def look_up(cache: Client, key: str) -> tuple[bytes | None, int | None]:
    """Returns the value, or else the token of a lease, or neither if another reader has held the lease too long."""
    deadline = time.monotonic() + LEASE_WAIT
    while time.monotonic() < deadline:
        # JSON has no raw line ends, so the end of the answer cannot occur inside it.
        head, _, data = cache.raw_command(f"lease-get {key}", b"\r\nEND\r\n").partition(b"\r\n")
        if head.startswith(b"VALUE "):
            return data, None
        if (token := int(head.split()[2])) != 1:
            return None, token
        time.sleep(0.005)
    return None, None


def is_unmarked(cache: Client, key: str) -> bool:
    """A router answers a miss for a node that is down, so it is also asked whether the marker's node serves."""
    if cache.get(f"marker:{key}") is not None:
        return False
    return b"state=serving role=primary" in cache.raw_command(f"cistern route marker:{key}", b"END\r\n")


def get_or_fill(cache: Client, key: str, load: Callable[[bool], Any], *, in_replica_region: bool) -> Any:
    """`load` is told whether it may read this region's replica."""
    token, use_replica = None, False
    with suppress(*CACHE_ERRORS):
        data, token = look_up(cache, key)
        if data is not None:
            return json.loads(data)
        use_replica = in_replica_region and is_unmarked(cache, key)
    value = load(use_replica)
    if token is not None:
        data = json.dumps(value).encode()
        with suppress(*CACHE_ERRORS):
            ask(cache, f"lease-set {key} {token} 0 {TTL} {len(data)}", data)
    return value


def write(cache: Client, key: str, commit: Callable[[str], Any], *, in_replica_region: bool) -> None:
    """`commit` is given a comment for its statement. The key goes into SQL as it is, so it must not be a user's text."""
    comment = f"/* cistern:invalidate {key} */"
    if in_replica_region:
        token = 1 << 62 | secrets.randbits(62)
        with suppress(*CACHE_ERRORS):
            if ask(cache, f"ms marker:{key} 1 ME E{token} T{MARKER_TTL}", b"1") == "HD":
                comment += f" /* cistern:unmark marker:{key} {token} */"
            else:
                cache.set(f"marker:{key}", b"1", MARKER_TTL)
    try:
        commit(comment)
    finally:
        try:
            cache.delete(key)
        except CACHE_ERRORS as error:
            print(f"{key} may be old until the invalidator deletes it: {error}", file=sys.stderr)


def query(url: str, statement: str, *arguments: object) -> Any:
    """Runs one statement, and returns its first row."""
    parts = urlsplit(url)
    connection = pymysql.connect(
        host=parts.hostname,
        port=parts.port or 3306,
        user=unquote(parts.username or ""),
        password=unquote(parts.password or ""),
        database=parts.path[1:],
        autocommit=True,
    )
    with connection, connection.cursor() as cursor:
        cursor.execute(statement, arguments)
        return cursor.fetchone()


def main() -> None:
    parser = argparse.ArgumentParser(description="Prints a user's name, after changing it if a new one is given.")
    parser.add_argument("--cache", required=True, metavar="ADDR")
    parser.add_argument("--primary", required=True, metavar="URL")
    parser.add_argument("--replica", metavar="URL", help="this region's database, if this is a replica region")
    parser.add_argument("id", type=int)
    parser.add_argument("name", nargs="?")
    options = parser.parse_args()
    cache = Client(options.cache, connect_timeout=2, timeout=2, default_noreply=False)
    key, in_replica_region = f"user:{options.id}", options.replica is not None

    def rename(comment: str) -> None:
        query(options.primary, f"UPDATE users SET name = %s WHERE id = %s {comment}", options.name, options.id)

    def load(use_replica: bool) -> Any:
        url = options.replica if use_replica else options.primary
        row = query(url, "SELECT name FROM users WHERE id = %s", options.id)
        return row and {"name": row[0]}

    if options.name is not None:
        write(cache, key, rename, in_replica_region=in_replica_region)
    user = get_or_fill(cache, key, load, in_replica_region=in_replica_region)
    print(user["name"] if user else "there is no such user")


if __name__ == "__main__":
    main()
