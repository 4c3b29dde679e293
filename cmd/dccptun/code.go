package main

import (
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/dccptun/dccptun/stack/wire"
)

func codeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "code CODE",
		Short: "Show a Service Code in every form, and its default port",
		Long: `Show a Service Code in every form, and the port that is hashed from it.

CODE is SC:fdpz, SC=1717858426, SC=x6664707A, fdpz, 0x6664707A or 1717858426.
Whatever reads as a number is one: 1234 is decimal, and SC:1234 is four characters.`,
		Args:              arguments(1, 1, "one Service Code, such as RTPV or 42"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(_ *cobra.Command, args []string) error {
			code, err := wire.ParseServiceCode(args[0])
			if err != nil {
				return misuse{err}
			}
			out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
			if name, ok := code.Name(); ok {
				fmt.Fprintf(out, "name\tSC:%s\n", name)
			}
			fmt.Fprintf(out, "decimal\tSC=%d\nhexadecimal\tSC=x%08[1]X\nport\t%d\n", uint32(code), code.DefaultPort())
			if code.Private() {
				fmt.Fprintln(out, "use\tprivate")
			} else if use := code.Description(); use != "" {
				fmt.Fprintf(out, "use\t%s\n", use)
			}
			return out.Flush()
		},
	}
}
