// A dial-out collector for tagpush: prints each notification on a line.
//
// With protoc installed:
//
//	go generate
//	go run . 127.0.0.1:57500
package main

//go:generate sh generate.sh

import (
	"io"
	"log"
	"net"
	"os"
	"sync"

	"google.golang.org/grpc"

	pb "collector/tagpush/v1"
)

type collector struct {
	pb.UnimplementedCollectorServer
	mutex sync.Mutex
	// The last sequence number from each broker is kept, so that a reconnect neither repeats nor loses anything.
	lastSequences map[string]uint64
}

func (c *collector) Publish(stream pb.Collector_PublishServer) error {
	var streamID string
	var payload []byte
	for {
		request, err := stream.Recv()
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		var sequence uint64
		if hello := request.GetHello(); hello != nil {
			streamID = hello.StreamId
			sequence = c.lastSequence(streamID)
		} else {
			piece := request.GetNotification()
			payload = append(payload, piece.GetPayload()...)
			if piece.GetMore() {
				continue
			}
			sequence = piece.GetSequence()
			if err := c.store(streamID, sequence, payload); err != nil {
				return err
			}
			payload = payload[:0]
		}
		if err := stream.Send(&pb.PublishResponse{Sequence: sequence}); err != nil {
			return err
		}
	}
}

func (c *collector) lastSequence(streamID string) uint64 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.lastSequences[streamID]
}

func (c *collector) store(streamID string, sequence uint64, payload []byte) error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	last := c.lastSequences[streamID]
	if sequence != 0 && sequence <= last {
		return nil
	}
	if _, err := os.Stdout.Write(append(payload, '\n')); err != nil {
		return err
	}
	c.lastSequences[streamID] = max(last, sequence)
	return nil
}

func main() {
	address := "127.0.0.1:57500"
	if len(os.Args) > 1 {
		address = os.Args[1]
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("listening for gRPC on %s", listener.Addr())
	server := grpc.NewServer()
	pb.RegisterCollectorServer(server, &collector{lastSequences: map[string]uint64{}})
	log.Fatal(server.Serve(listener))
}
