// Command video streams synthetic video at the rate that the path allows. Key
// frames go first, and a frame that cannot leave in time is never sent.
//
//	go run ./examples/video -listen :5004
//	go run ./examples/video -time 10s 192.0.2.2:5004
package main

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/stack/wire"
)

const (
	service wire.ServiceCode = 0x3F564944 // "?VID", in the private range
	// Each datagram begins with its frame's number and that frame's count of pieces.
	headerSize = 8
)

func main() {
	log.SetFlags(0)
	listen := flag.Bool("listen", false, "receive one stream")
	duration := flag.Duration("time", 10*time.Second, "how long to send")
	ceiling := flag.Float64("max", 8000, "the encoder's highest rate, in kbit/s")
	flag.Parse()
	var err error
	switch {
	case flag.NArg() != 1 || *duration <= 0 || *ceiling <= 0:
		err = errors.New("usage: video -listen [ADDR]:PORT | video [-time 10s] [-max KBIT] HOST:PORT")
	case *listen:
		err = receive(flag.Arg(0))
	default:
		err = send(flag.Arg(0), *duration, *ceiling*1000/8)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func receive(address string) error {
	listener, err := client.Listen(context.Background(), address, service)
	if err != nil {
		return err
	}
	defer listener.Close()
	fmt.Println("listening on", listener.Addr())
	conn, err := listener.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()

	// Priorities reorder frames, so the pieces of recent ones are counted apart.
	var recent [64]struct{ number, pieces uint32 }
	whole, buf := 0, make([]byte, 65535)
	for {
		n, err := conn.Read(buf)
		switch {
		case errors.Is(err, io.EOF):
			fmt.Println("whole frames:", whole)
			return nil
		case err != nil:
			return err
		case n < headerSize:
			continue
		}
		number := binary.BigEndian.Uint32(buf)
		frame := &recent[number%uint32(len(recent))]
		if frame.number != number {
			frame.number, frame.pieces = number, 0
		}
		if frame.pieces++; frame.pieces == binary.BigEndian.Uint32(buf[4:]) {
			whole++
		}
	}
}
