// Command echo-server sends every datagram back.
//
//	go run ./examples/echo-server :5001
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/stack/wire"
)

const service wire.ServiceCode = 0x4543484F // "ECHO"

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: echo-server [ADDR]:PORT")
	}
	listener, err := client.Listen(context.Background(), os.Args[1], service)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", listener.Addr())
	for {
		conn, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go func() {
			defer conn.Close()
			if err := echo(conn); !errors.Is(err, io.EOF) {
				log.Printf("%v: %v", conn.RemoteAddr(), err)
			}
		}()
	}
}

func echo(conn net.Conn) error {
	buf := make([]byte, 65535)
	for {
		n, err := conn.Read(buf)
		if err != nil {
			return err
		}
		if _, err := conn.Write(buf[:n]); err != nil {
			return err
		}
	}
}
