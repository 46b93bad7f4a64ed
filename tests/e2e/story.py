"""Runs the examples of the node-tags drafts with ncclient. Usage: story.py PORT KEY_FILE."""

import sys

from lxml import etree
from ncclient import manager
from ncclient.operations import RPCError
from ncclient.transport import AuthenticationError

YANG = "urn:ietf:params:xml:ns:yang:"
NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"

# This request is as loose as the drafts' samples: it has undeclared prefixes, and white space around values.
SAMPLE = f"""
<establish-subscription xmlns="{YANG}ietf-subscribed-notifications" xmlns:yp="{YANG}ietf-yang-push">
  <yp:datastore xmlns:ds="{YANG}ietf-datastores">
    ds:operational
  </yp:datastore>
  <yp:datastore-xpath-filter xmlns:ex="https://example.com/sample-data/1.0">
    /if:interfaces/if:interface/if:statistics/if:in-errors
  </yp:datastore-xpath-filter>
  <yp:periodic><yp:period>500</yp:period></yp:periodic>
</establish-subscription>"""

TAG_ONE_TUNNEL = f"""
<edit-data xmlns="{YANG}ietf-netconf-nmda" xmlns:ds="{YANG}ietf-datastores">
  <datastore>ds:running</datastore>
  <config><module-tags xmlns="{YANG}ietf-module-tags"><module>
    <name>example-tunnel-pm</name>
    <data-node-tags xmlns="{YANG}ietf-data-node-tags"><data-node>
      <ni-id>
        /tp:tunnel-svc[name='Zürich']/tp:packet-loss
      </ni-id>
      <tag>user:customer1_example_com</tag>
      <tag>ietf:critical</tag>
    </data-node></data-node-tags>
  </module></module-tags></config>
</edit-data>"""

BY_TAG = f"""
<establish-subscription xmlns="{YANG}ietf-subscribed-notifications" xmlns:yp="{YANG}ietf-yang-push">
  <yp:datastore xmlns:ds="{YANG}ietf-datastores">ds:operational</yp:datastore>
  <tag-query xmlns="urn:tagpush:yang:tagpush">user:customer1_example_com</tag-query>
  <yp:on-change/>
</establish-subscription>"""


def connect(**credentials):
    options = {"hostkey_verify": False, "allow_agent": False, "look_for_keys": False, "timeout": 60}
    return manager.connect(host="127.0.0.1", port=int(sys.argv[1]), username="ops", **options, **credentials)


def texts(reply, name):
    return [element.text for element in etree.fromstring(reply.encode()).iter(f"{{*}}{name}")]


def first_update(session, request):
    [subscription] = texts(session.dispatch(etree.fromstring(request)).xml, "id")
    while True:
        update = session.take_notification(timeout=60).notification_xml
        if texts(update, "id") == [subscription]:
            return update


def refusal(call):
    try:
        call()
    except RPCError as error:
        return error.tag
    return None


try:
    connect(password="wrong")
    sys.exit("a wrong password was accepted")
except AuthenticationError:
    pass

with connect(password="hunter2") as session, connect(key_filename=sys.argv[2]) as other:
    assert ":base:1.1" in session.server_capabilities

    lost = f"<module-tags xmlns='{YANG}ietf-module-tags'><module><data-node-tags xmlns='{YANG}ietf-data-node-tags'>"
    lost += "<data-node><tag>ietf:loss</tag></data-node></data-node-tags></module></module-tags>"
    paths = texts(session.get(filter=("subtree", lost)).xml, "ni-id")
    assert "/example-tunnel-pm:tunnel-svc/example-tunnel-pm:packet-loss" in paths, paths
    assert any(path.endswith("ietf-interfaces:in-errors") for path in paths), paths

    assert "list tunnel-svc" in session.get_schema("example-tunnel-pm").data
    assert texts(first_update(session, SAMPLE), "in-errors") == ["3"]

    with other.locked("running"):
        assert refusal(lambda: session.dispatch(etree.fromstring(TAG_ONE_TUNNEL))) == "in-use"
    assert session.dispatch(etree.fromstring(TAG_ONE_TUNNEL)).ok
    update = first_update(session, BY_TAG)
    assert (texts(update, "name"), texts(update, "packet-loss")) == (["Zürich"], ["7"]), update

    assert texts(other.get_config("running").xml, "tag") == ["ietf:critical", "user:customer1_example_com"]
    assert texts(other.get(filter=("xpath", "/tp:tunnel-svc[packet-loss > 7]")).xml, "name") == ["Bern"]
    other.edit_config(
        f"<config xmlns='{NETCONF}'><module-tags xmlns='{YANG}ietf-module-tags' xmlns:nc='{NETCONF}'"
        " nc:operation='delete'/></config>",
        target="running",
    )
    while "push-change-update" not in (update := session.take_notification(timeout=60).notification_xml):
        pass
    assert texts(update, "target") == ["/example-tunnel-pm:tunnel-svc=Z%C3%BCrich"], update
print("the end")
