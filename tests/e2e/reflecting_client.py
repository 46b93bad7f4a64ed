"""Prints a broker's health, and one update from a subscription made through reflection alone."""

import sys

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

channel = grpc.insecure_channel(sys.argv[1], options=[("grpc.enable_http_proxy", 0)])
health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service="tagpush.v1.Broker"))
print(health_pb2.HealthCheckResponse.ServingStatus.Name(health.status))

database = ProtoReflectionDescriptorDatabase(channel)
assert "tagpush.v1.Broker" in database.get_services()
pool = descriptor_pool.DescriptorPool(database)
method = pool.FindServiceByName("tagpush.v1.Broker").methods_by_name["EstablishSubscription"]
request, response = (message_factory.GetMessageClass(kind) for kind in (method.input_type, method.output_type))
establish = channel.unary_stream(
    "/tagpush.v1.Broker/EstablishSubscription", request.SerializeToString, response.FromString
)
responses = establish(request(filter={"tag_query": "ietf:loss"}, periodic={"period": 100}))
assert next(responses).established.id > 0
sys.stdout.write(next(responses).notification.payload.decode())
