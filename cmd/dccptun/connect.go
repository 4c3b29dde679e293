package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/config"
	"github.com/dccptun/dccptun/internal/netcat"
)

type connectFlags struct {
	config.Transport
	bind             string
	ignoreInvitation bool
}

func connectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "connect HOST[:PORT]",
		Short: "Open a connection, like netcat",
		Long: `Open a connection. Each line of input is sent as a datagram, and the datagrams
received go to standard output. Once all input has been sent and the peer has
fallen quiet, the connection is closed.

Without a port, the one hashed from the Service Code is used. HOST may be a DNS
SRV name, such as _rtp._dccp.example.org.`,
		Example: `  echo hello | dccptun connect 192.0.2.2:5001
  dccptun connect server.example --service RTPV --encap auto --ccid 3`,
		Args:              arguments(1, 1, "one address, written HOST:PORT"),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	var f connectFlags
	addKeys(cmd, f.Keys())
	streams := addStreams(cmd, time.Second, "1s")
	cmd.Flags().StringVar(&f.bind, "bind", "", "our own `ADDR:PORT`, or either alone")
	cmd.Flags().BoolVar(&f.ignoreInvitation, "ignore-invitation", false, "do not answer a DCCP-Listen with an early Request")
	verbose := cmd.Flags().BoolP("verbose", "v", false, "say when the connection is open, and over what")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		conn, err := f.dial(cmd.Context(), socketPath(cmd), args[0])
		if err != nil {
			return err
		}
		if *verbose {
			fmt.Fprintln(os.Stderr, "connected to", netcat.Describe(conn))
		}
		return streams.Run(cmd.Context(), conn)
	}
	return cmd
}

func (f *connectFlags) dial(ctx context.Context, socket, text string) (*client.Conn, error) {
	remote, errRemote := address(text, config.ParseRemote, &f.Transport)
	bind, errBind := config.ParseLocal(f.bind)
	if errBind != nil {
		errBind = fmt.Errorf("--bind: %w", errBind)
	}
	if err := errors.Join(errRemote, errBind, f.CheckPeer(config.AsFlag)); err != nil {
		return nil, misuse{err}
	}
	dialer := f.Dialer(socket)
	dialer.Bind, dialer.IgnoreInvitation = bind.String(), f.ignoreInvitation
	return dialer.Dial(ctx, remote)
}
