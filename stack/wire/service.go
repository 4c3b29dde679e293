package wire

// ServiceCode names the application protocol that a connection will speak
// (§8.1.2, RFC 5595).
type ServiceCode uint32

// InvalidServiceCode is never bound, sent or accepted.
const InvalidServiceCode ServiceCode = 1<<32 - 1
