package main

import (
	"errors"
	"os"
	"os/signal"

	"github.com/spf13/cobra"

	"github.com/dccptun/dccptun/internal/config"
	"github.com/dccptun/dccptun/internal/daemon"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the daemon",
		Long: `Run the daemon: a DCCP endpoint that applications use through a Unix socket.

It serves the host's own addresses, as the kernel's DCCP did, and needs
CAP_NET_ADMIN for that. With --no-tun it needs no privilege, and carries DCCP in
UDP only. SIGHUP reloads the file, and SIGTERM closes connections and exits.

Each flag is also a key in the file and a variable: --no-tun, no_tun and
DCCPTUN_NO_TUN. Flags beat variables, which beat the file.`,
		Example: `  dccptun run --udp 6511
  dccptun run --no-tun --udp 6511
  dccptun run --config /etc/dccptun/dccptun.toml`,
		Args: noArguments,
	}
	sources := addSources(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		signals := make(chan os.Signal, 2*len(daemon.Signals))
		signal.Notify(signals, daemon.Signals...)
		return blameFlags(daemon.RunConfined(sources(), signals, os.Stderr))
	}
	return cmd
}

func blameFlags(err error) error {
	if errors.Is(err, config.ErrFlags) {
		return misuse{err}
	}
	return err
}
