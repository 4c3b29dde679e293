// Package e2e holds the tests that run real daemons on real TUN devices, against
// each other and against the DCCP of Linux 6.1. They need root; see docs/testing.md.
package e2e
