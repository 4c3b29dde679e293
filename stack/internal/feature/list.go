package feature

import "slices"

const maxListLen = 16

// list is a preference list. Every value that we prefer is below 16, so packing
// them keeps an idle connection small.
type list struct {
	nibbles [maxListLen / 2]byte
	len     uint8
}

func makeList(values []uint8) list {
	l := list{len: uint8(len(values))}
	for i, v := range values {
		l.nibbles[i/2] |= v << (i % 2 * 4)
	}
	return l
}

func (l *list) appendTo(b []byte) []byte {
	for i := range l.len {
		b = append(b, l.nibbles[i/2]>>(i%2*4)&0xf)
	}
	return b
}

// firstShared applies the server-priority rule (RFC 4340 §6.3.1).
func firstShared(server, client []byte) (uint8, bool) {
	for _, v := range server {
		if slices.Contains(client, v) {
			return v, true
		}
	}
	return 0, false
}
