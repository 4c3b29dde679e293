// Command echo-client sends each message as a datagram, and prints the answers.
//
//	go run ./examples/echo-client 192.0.2.2:5001 hello world
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/stack/wire"
)

const service wire.ServiceCode = 0x4543484F // "ECHO"

func main() {
	log.SetFlags(0)
	if len(os.Args) < 3 {
		log.Fatal("usage: echo-client HOST:PORT MESSAGE...")
	}
	if err := run(os.Args[1], os.Args[2:]); err != nil {
		log.Fatal(err)
	}
}

func run(address string, messages []string) error {
	conn, err := client.Dial(context.Background(), address, service)
	if err != nil {
		return err
	}
	defer conn.Close()

	buf := make([]byte, 65535)
	for _, message := range messages {
		if _, err := conn.Write([]byte(message)); err != nil {
			return err
		}
		// DCCP does not retransmit, so an answer may never come.
		if err := conn.SetReadDeadline(time.Now().Add(10 * time.Second)); err != nil {
			return err
		}
		n, err := conn.Read(buf)
		if err != nil {
			return fmt.Errorf("no answer to %q: %w", message, err)
		}
		fmt.Printf("%s\n", buf[:n])
	}
	return nil
}
