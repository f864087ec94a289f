// Command coredns is CoreDNS with the plugins that a cluster needs, and one more that makes its answers slow.
package main

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/coremain"
	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"

	_ "github.com/coredns/coredns/plugin/cache"
	_ "github.com/coredns/coredns/plugin/errors"
	_ "github.com/coredns/coredns/plugin/kubernetes"
	_ "github.com/coredns/coredns/plugin/loadbalance"
)

func main() {
	dnsserver.Directives = slices.Insert(dnsserver.Directives, slices.Index(dnsserver.Directives, "cache"), "delay")
	plugin.Register("delay", func(c *caddy.Controller) error {
		var file string
		if !c.Next() || !c.Args(&file) {
			return c.ArgErr()
		}
		dnsserver.GetConfig(c).AddPlugin(func(next plugin.Handler) plugin.Handler { return delay{next, file} })
		return nil
	})
	coremain.Run()
}

// delay holds back each answer for the duration that a file gives, while that file exists.
type delay struct {
	next plugin.Handler
	file string
}

func (delay) Name() string { return "delay" }

func (d delay) ServeDNS(ctx context.Context, w dns.ResponseWriter, query *dns.Msg) (int, error) {
	text, _ := os.ReadFile(d.file)
	duration, _ := time.ParseDuration(string(text))
	return plugin.NextOrFailure(d.Name(), d.next, ctx, lateWriter{w, duration}, query)
}

// lateWriter sleeps after the lookup, which makes a slow answer a stale one too.
type lateWriter struct {
	dns.ResponseWriter
	duration time.Duration
}

func (w lateWriter) WriteMsg(reply *dns.Msg) error {
	time.Sleep(w.duration)
	return w.ResponseWriter.WriteMsg(reply)
}
