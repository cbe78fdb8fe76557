package main

import (
	"context"
	"net"
	"os"
	"strings"

	"github.com/miekg/dns"
)

// useHostsFile answers every lookup from the test's hosts file, within this process. The other clients get that from
// nss_wrapper, which Go's own resolver does not go through.
func useHostsFile(path string) {
	addresses := map[string]net.IP{}
	for line := range strings.Lines(string(must(os.ReadFile(path)))) {
		words := strings.Fields(line)
		addresses[dns.Fqdn(words[1])] = net.ParseIP(words[0])
	}
	dial := func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go answer(&dns.Conn{Conn: far}, addresses)
		return near, nil
	}
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: dial}
}

func answer(conn *dns.Conn, addresses map[string]net.IP) {
	defer conn.Close()
	query := must(conn.ReadMsg())
	question := query.Question[0]
	reply := new(dns.Msg).SetReply(query)
	reply.Authoritative = true
	if address, known := addresses[question.Name]; known && question.Qtype == dns.TypeA {
		header := dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: address}}
	}
	// If this fails, so does the lookup, which says why.
	_ = conn.WriteMsg(reply)
}
