package memcache

import (
	"os"
	"testing"
	"time"
)

// TestTarget gives the server under test to the function that holds all of gomemcache's checks of a server.
func TestTarget(t *testing.T) {
	client := New(os.Getenv("TARGET_ADDRESS"))
	client.Timeout = 30 * time.Second
	testWithClient(t, client)
}
