"""Prints each OTLP request as OpenTelemetry's own classes decode it. Refuses a request that contains "refuse-me"."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2, metrics_service_pb2_grpc


class Service(metrics_service_pb2_grpc.MetricsServiceServicer):
    def Export(self, request, context):
        if b"refuse-me" in request.SerializeToString():
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "not that one")
        print(json.dumps({**MessageToDict(request), "headers": dict(context.invocation_metadata())}), flush=True)
        return metrics_service_pb2.ExportMetricsServiceResponse()


server = grpc.server(ThreadPoolExecutor(1))
metrics_service_pb2_grpc.add_MetricsServiceServicer_to_server(Service(), server)
server.add_insecure_port(sys.argv[1])
server.start()
server.wait_for_termination()
