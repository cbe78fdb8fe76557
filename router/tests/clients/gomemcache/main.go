// Drives the server at a host and a port with gomemcache, and fails on a wrong answer.
package main

import (
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

func check[T comparable](what string, actual, expected T) {
	if actual != expected {
		log.Fatalf("%s: expected %v, and got %v", what, expected, actual)
	}
}

func main() {
	client := memcache.New(net.JoinHostPort(os.Args[1], os.Args[2]))
	client.Timeout = 30 * time.Second
	check("ping", client.Ping(), nil)
	_, err := client.Get("key0")
	check("miss", err, memcache.ErrCacheMiss)

	keys := []string{"absent"}
	for number := range 100 {
		key := fmt.Sprint("key", number)
		keys = append(keys, key)
		check("set", client.Set(&memcache.Item{Key: key, Value: []byte(key), Flags: 7}), nil)
	}
	items, err := client.GetMulti(keys)
	check("multi-get", err, nil)
	check("hits", len(items), 100)
	for key, item := range items {
		check("value", string(item.Value), key)
		check("flags", item.Flags, 7)
	}

	item := items["key0"]
	item.Value = []byte("1")
	check("add", client.Add(item), memcache.ErrNotStored)
	check("cas", client.CompareAndSwap(item), nil)
	check("late cas", client.CompareAndSwap(item), memcache.ErrCASConflict)
	sum, err := client.Increment("key0", 41)
	check("increment", err, nil)
	check("sum", sum, 42)
	check("touch", client.Touch("key0", 100), nil)
	check("delete", client.Delete("key0"), nil)
	check("flush", client.FlushAll(), nil)
	check("late delete", client.Delete("key1"), memcache.ErrCacheMiss)
}
