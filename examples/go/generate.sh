#!/bin/sh
# Generates the package tagpush/v1 from proto/, with the plugins that go.mod pins.
set -eu
${PROTOC:-protoc} -I ../../proto \
    --plugin=protoc-gen-go="$(go tool -n protoc-gen-go)" --go_out=. \
    --plugin=protoc-gen-go-grpc="$(go tool -n protoc-gen-go-grpc)" --go-grpc_out=. \
    tagpush/v1/notification.proto tagpush/v1/collector.proto
