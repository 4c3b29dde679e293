package proxy_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/dccptun/dccptun/internal/proxy"
	"github.com/dccptun/dccptun/internal/proxy/proxytest"
	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

func TestAUsersUnreadStatusRepliesAreLimited(t *testing.T) {
	var user atomic.Uint32
	a, _ := proxytest.Pair(t, proxytest.Setup{Server: func(s *proxy.Server) {
		s.SetUsers(user.Load)
		s.SetRequestTimeout(time.Second)
	}})
	// These make root's reply far larger than a socket holds.
	services := make([]wire.ServiceCode, 256)
	for i := range services {
		services[i] = wire.ServiceCode(1e9 + i)
	}
	for range 400 {
		_, err := a.Stack.Listen(stack.ListenConfig{Services: services})
		must(t, err)
	}
	const status = `{"op":"status"}`
	var unread []*app
	for range 8 {
		unread = append(unread, open(t, a, status+"\n"))
		_, err := unread[len(unread)-1].in.Peek(1)
		must(t, err)
	}
	refused(t, a, status, "limit", "8 status replies unread")
	user.Store(alice)
	ask(t, a, status)
	user.Store(root)
	must(t, unread[0].Close())
	ask(t, a, status)
}
