"""A dial-out collector for tagpush: prints each notification on a line.

pip install -r requirements.txt
python -m grpc_tools.protoc -I ../../proto --python_out=. --pyi_out=. --grpc_python_out=. ../../proto/tagpush/v1/*.proto
python collector.py 127.0.0.1:57500
"""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc
from tagpush.v1.collector_pb2 import PublishRequest, PublishResponse
from tagpush.v1.collector_pb2_grpc import add_CollectorServicer_to_server

MAX_BROKERS = 16


class Collector:
    def __init__(self) -> None:
        # The last sequence number from each broker is kept, so that a reconnect neither repeats nor loses anything.
        self.last_sequences: dict[str, int] = {}
        self.lock = threading.Lock()

    def Publish(self, requests: Iterator[PublishRequest], _: grpc.ServicerContext) -> Iterator[PublishResponse]:
        stream_id = next(requests).hello.stream_id
        yield PublishResponse(sequence=self.last_sequences.get(stream_id, 0))
        payload = bytearray()
        for request in requests:
            piece = request.notification
            payload += piece.payload
            if not piece.more:
                self.store(stream_id, piece.sequence, payload)
                payload.clear()
                yield PublishResponse(sequence=piece.sequence)

    def store(self, stream_id: str, sequence: int, payload: bytearray) -> None:
        with self.lock:
            last = self.last_sequences.get(stream_id, 0)
            if sequence == 0 or sequence > last:
                sys.stdout.buffer.write(payload + b"\n")
                sys.stdout.buffer.flush()
                self.last_sequences[stream_id] = max(last, sequence)


def main() -> None:
    server = grpc.server(ThreadPoolExecutor(MAX_BROKERS), maximum_concurrent_rpcs=MAX_BROKERS)
    add_CollectorServicer_to_server(Collector(), server)
    address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:57500"
    port = server.add_insecure_port(address)
    server.start()
    print(f"listening for gRPC on {address.rpartition(':')[0]}:{port}", file=sys.stderr, flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main()
