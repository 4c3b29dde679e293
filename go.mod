module github.com/dccptun/dccptun

go 1.26.0
