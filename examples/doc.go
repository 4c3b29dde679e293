// Package examples holds the tests that run the programs in its directories.
package examples
