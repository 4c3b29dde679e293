package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dccptun/dccptun/internal/daemon"
)

func healthCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "health",
		Short: "Exit 0 if the daemon is well, for a container's health check",
		Args:  noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := daemon.Health(cmd.Context(), socketPath(cmd)); err != nil {
				return err
			}
			_, err := fmt.Println("ok")
			return err
		},
	}
}
