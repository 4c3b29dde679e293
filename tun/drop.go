package tun

// drop is the reason for which a packet is discarded. docs/routing.md lists them.
type drop string

const (
	keep drop = ""

	dropMalformed     drop = "ip_malformed"
	dropChecksum      drop = "ip_checksum"
	dropOption        drop = "ip_option"
	dropNotOurs       drop = "ip_not_ours"
	dropNotUnicast    drop = "ip_not_unicast"
	dropNotDCCP       drop = "ip_not_dccp"
	dropICMPMalformed drop = "icmp_malformed"
	dropICMPChecksum  drop = "icmp_checksum"
	dropICMPUnrelated drop = "icmp_unrelated"

	dropFragmentInvalid   drop = "fragment_invalid"
	dropFragmentDuplicate drop = "fragment_duplicate"
	dropFragmentOverlap   drop = "fragment_overlap"
	dropFragmentTimeout   drop = "fragment_timeout"
	dropFragmentLimit     drop = "fragment_limit"

	dropDeviceFull drop = "device_queue_full"
)
