// Prints where the selectors of gomemcache, Mimir, Thanos and Loki send each key. ../../hashings/client.rs has the
// format.
package main

import (
	"bufio"
	"fmt"
	"log"
	"net"
	"os"
	"strings"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/grafana/dskit/cache"
	"github.com/grafana/loki/v3/pkg/util/jumphash"
	"github.com/thanos-io/thanos/pkg/cacheutil"
)

type selector interface {
	SetServers(servers ...string) error
	PickServer(key string) (net.Addr, error)
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	useHostsFile(os.Getenv("NSS_WRAPPER_HOSTS"))
	selectors := map[string]selector{
		"gomemcache": &memcache.ServerList{},
		"mimir":      &cache.MemcachedJumpHashSelector{},
		"thanos":     &cacheutil.MemcachedJumpHashSelector{},
		"loki":       jumphash.DefaultSelector("memcached"),
	}
	keys := strings.Split(string(must(os.ReadFile(os.Args[1]))), "\n")
	out := bufio.NewWriter(os.Stdout)
	defer out.Flush()
	for _, trial := range os.Args[2:] {
		words := strings.Fields(trial)
		chosen, servers := selectors[words[0]], words[1:]
		if err := chosen.SetServers(servers...); err != nil {
			log.Fatal(err)
		}
		places := map[string]int{}
		for place, server := range servers {
			places[must(net.ResolveTCPAddr("tcp", server)).String()] = place
		}
		for _, key := range keys {
			fmt.Fprint(out, places[must(chosen.PickServer(key)).String()], " ")
		}
		fmt.Fprintln(out)
	}
}
