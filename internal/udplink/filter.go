package udplink

import (
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A UDP socket does not show the checksum field, but classic BPF programs,
// which anyone may attach to a socket, can read it.

const (
	udpHeaderLen      = 8
	udpChecksumOffset = 6
	ipv6HeaderLen     = 40
	// minPacketLen is the shortest generic header of either encapsulation.
	minPacketLen = 12

	// The filter cuts a packet that it refuses to a length that tells why.
	cutTooShort      = 0
	cutWrongChecksum = 1

	// networkHeader is SKF_NET_OFF: loads from here on read the IP header.
	networkHeader = 1<<32 - 0x100000
)

// checksumFilter passes packets whose UDP checksum is zero if unsummed, and the
// others if not. It sees a packet from its UDP header on.
func checksumFilter(unsummed bool) []bpf.Instruction {
	wanted := bpf.JumpNotEqual
	if unsummed {
		wanted = bpf.JumpEqual
	}
	return []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: udpHeaderLen + minPacketLen, SkipTrue: 1},
		bpf.RetConstant{Val: udpHeaderLen + cutTooShort},
		bpf.LoadAbsolute{Off: udpChecksumOffset, Size: 2},
		bpf.JumpIf{Cond: wanted, Val: 0, SkipTrue: 1},
		bpf.RetConstant{Val: udpHeaderLen + cutWrongChecksum},
		bpf.RetConstant{Val: 1<<32 - 1},
	}
}

// steeringProgram chooses among a port's sockets, in the order that they were
// bound: the lane by the sender's address and port, and of a pair the second
// for a zero checksum. It sees a packet from its UDP payload on.
func steeringProgram(lanes int, paired bool) []bpf.Instruction {
	const source, checksum = 0, 1 // scratch words

	// Each leaves the UDP header's offset in X, and the end of the source address in A.
	ipv4 := []bpf.Instruction{
		bpf.LoadMemShift{Off: networkHeader},
		bpf.LoadAbsolute{Off: networkHeader + 12, Size: 4},
	}
	ipv6 := []bpf.Instruction{
		// Counting back from the end steps over any extension headers.
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.TAX{},
		bpf.LoadAbsolute{Off: networkHeader + 4, Size: 2},
		bpf.ALUOpX{Op: bpf.ALUOpSub},
		bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: ipv6HeaderLen - udpHeaderLen},
		bpf.TAX{},
		bpf.LoadAbsolute{Off: networkHeader + 20, Size: 4},
		bpf.Jump{Skip: uint32(len(ipv4))},
	}
	program := []bpf.Instruction{
		bpf.LoadAbsolute{Off: networkHeader, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 4, SkipTrue: uint8(len(ipv6))},
	}
	program = append(append(program, ipv6...), ipv4...)
	program = append(program,
		bpf.StoreScratch{Src: bpf.RegA, N: source},
		bpf.LoadIndirect{Off: networkHeader + udpChecksumOffset, Size: 2},
		bpf.StoreScratch{Src: bpf.RegA, N: checksum},
		bpf.LoadIndirect{Off: networkHeader, Size: 2},
		bpf.LoadScratch{Dst: bpf.RegX, N: source},
		bpf.ALUOpX{Op: bpf.ALUOpXor},
		bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 0x9e3779b1}, // Fibonacci hashing
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 16},
		bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: uint32(lanes)},
	)
	if paired {
		program = append(program,
			bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: 2},
			bpf.TAX{},
			bpf.LoadScratch{Dst: bpf.RegA, N: checksum},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 2},
			bpf.TXA{},
			bpf.RetA{},
			bpf.TXA{},
			bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1},
		)
	}
	return append(program, bpf.RetA{})
}

func attach(fd, option int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, option, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}
