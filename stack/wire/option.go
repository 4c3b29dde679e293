package wire

import "strconv"

// OptionType is an option's first byte (§5.8).
type OptionType uint8

// The options of RFC 4340. Types from 128 belong to the CCIDs (§10.3).
const (
	OptPadding       OptionType = 0
	OptMandatory     OptionType = 1
	OptSlowReceiver  OptionType = 2
	OptChangeL       OptionType = 32
	OptConfirmL      OptionType = 33
	OptChangeR       OptionType = 34
	OptConfirmR      OptionType = 35
	OptInitCookie    OptionType = 36
	OptNDPCount      OptionType = 37
	OptAckVector0    OptionType = 38
	OptAckVector1    OptionType = 39
	OptDataDropped   OptionType = 40
	OptTimestamp     OptionType = 41
	OptTimestampEcho OptionType = 42
	OptElapsedTime   OptionType = 43
	OptDataChecksum  OptionType = 44
)

var optionNames = [...]string{
	OptPadding: "Padding", OptMandatory: "Mandatory", OptSlowReceiver: "Slow Receiver",
	OptChangeL: "Change L", OptConfirmL: "Confirm L", OptChangeR: "Change R", OptConfirmR: "Confirm R",
	OptInitCookie: "Init Cookie", OptNDPCount: "NDP Count",
	OptAckVector0: "Ack Vector [Nonce 0]", OptAckVector1: "Ack Vector [Nonce 1]",
	OptDataDropped: "Data Dropped", OptTimestamp: "Timestamp", OptTimestampEcho: "Timestamp Echo",
	OptElapsedTime: "Elapsed Time", OptDataChecksum: "Data Checksum",
}

func (t OptionType) String() string {
	if int(t) < len(optionNames) && optionNames[t] != "" {
		return optionNames[t]
	}
	return "option " + strconv.Itoa(int(t))
}

// MaxOptionData is the most data that one option holds.
const MaxOptionData = 253

// Option is a view of one option. Types below 32 have no data.
type Option struct {
	Type OptionType
	Data []byte
}

// NextOption splits the first option off b. It reports false at the end of the
// list, and at a nonsensical length, which ends the list too (§5.8).
func NextOption(b []byte) (o Option, rest []byte, ok bool) {
	switch {
	case len(b) == 0:
		return Option{}, nil, false
	case OptionType(b[0]) < OptChangeL:
		return Option{Type: OptionType(b[0])}, b[1:], true
	case len(b) < 2 || b[1] < 2 || int(b[1]) > len(b):
		return Option{}, nil, false
	}
	return Option{OptionType(b[0]), b[2:b[1]]}, b[b[1]:], true
}

// Uint reads the data as one big-endian number of up to eight bytes.
func (o Option) Uint() uint64 {
	var v uint64
	for _, c := range o.Data {
		v = v<<8 | uint64(c)
	}
	return v
}

// AppendOption adds an option with at most [MaxOptionData] bytes of data.
func AppendOption(b []byte, t OptionType, data ...byte) []byte {
	if t < OptChangeL {
		return append(b, byte(t))
	}
	return append(append(b, byte(t), byte(len(data)+2)), data...)
}

// AppendUintOption adds an option whose data is v in size bytes, big-endian.
func AppendUintOption(b []byte, t OptionType, v uint64, size int) []byte {
	b = append(b, byte(t), byte(size+2))
	for shift := 8 * (size - 1); shift >= 0; shift -= 8 {
		b = append(b, byte(v>>shift))
	}
	return b
}
