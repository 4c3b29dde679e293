// Package wire reads and writes DCCP packets: headers, options, checksums,
// sequence numbers and Service Codes. It keeps no state, and decoding yields
// views over the caller's bytes, so nothing on the packet path allocates.
//
// Section numbers refer to RFC 4340 unless another text is named.
package wire
