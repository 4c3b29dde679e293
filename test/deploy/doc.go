// Package deploy tests what is shipped: the image, the files of deploy/, and
// the output of scripts/release. Each runs under the real tool that reads it.
package deploy
