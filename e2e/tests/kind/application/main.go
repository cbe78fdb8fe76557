// An application pod with an unmodified gomemcache. The history checker gives it get, set and delete on port 11211,
// and it makes each call through the library. "servers A,B" stands for a deployment with a new server list.
package main

import (
	"bufio"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

var (
	deployment sync.RWMutex
	cache      *memcache.Client
)

func deploy(servers string) error {
	list := new(memcache.ServerList)
	if err := list.SetServers(strings.Split(servers, ",")...); err != nil {
		return err
	}
	deployment.Lock()
	defer deployment.Unlock()
	if cache != nil {
		cache.Close()
	}
	cache = memcache.NewFromSelector(list)
	cache.Timeout, cache.MaxIdleConns = 3*time.Second, 8
	return nil
}

func answer(words []string, input *bufio.Scanner) (string, error) {
	if words[0] == "servers" {
		return "OK", deploy(words[1])
	}
	deployment.RLock()
	defer deployment.RUnlock()
	switch words[0] {
	case "get":
		items, err := cache.GetMulti(words[1:])
		var reply strings.Builder
		for _, item := range items {
			fmt.Fprintf(&reply, "VALUE %s 0 %d\r\n%s\r\n", item.Key, len(item.Value), item.Value)
		}
		return reply.String() + "END", err
	case "set":
		input.Scan()
		return "STORED", cache.Set(&memcache.Item{Key: words[1], Value: []byte(input.Text())})
	case "delete":
		if err := cache.Delete(words[1]); !errors.Is(err, memcache.ErrCacheMiss) {
			return "DELETED", err
		}
		return "NOT_FOUND", nil
	}
	return "", errors.New("no such command")
}

func serve(connection net.Conn) {
	defer connection.Close()
	for input := bufio.NewScanner(connection); input.Scan(); {
		reply, err := "MN", error(nil)
		if words := strings.Fields(input.Text()); len(words) > 1 {
			if reply, err = answer(words, input); err == nil && words[len(words)-1] == "noreply" {
				continue
			}
		}
		if err != nil {
			reply = "SERVER_ERROR " + err.Error()
		}
		fmt.Fprintf(connection, "%s\r\n", reply)
	}
}

func main() {
	for deploy(os.Args[1]) != nil {
		time.Sleep(200 * time.Millisecond)
	}
	listener, err := net.Listen("tcp", ":11211")
	for err == nil {
		var connection net.Conn
		if connection, err = listener.Accept(); err == nil {
			go serve(connection)
		}
	}
	log.Fatal(err)
}
