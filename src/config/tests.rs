//! Tests of the errors that a settings file gives.

use std::path::Path;

use super::{Circumstances, load};
use crate::fleet::Strictness;

const HOST: &str = "[[device]]\nname = 'host'\nsource = 'host'\n";
const ROUTERS: &str = "device = [{ name = 'r1', group = 'g' }, { name = 'r2', group = 'g' }]
[[group]]
name = 'g'
source = 'gnmi'
address = '127.0.0.1:1'
";
const RECEIVER: &str = "[[receiver]]\nname = 'c1'\nprotocol = 'grpc'\naddress = '127.0.0.1:1'\ntls = false\n";

fn errors(text: &str) -> Vec<String> {
    let environment = |name: &str| (name == "SECRET").then(|| "hunter2".to_owned());
    let circumstances = Circumstances {
        before: &Default::default(),
        inventories: &Default::default(),
        strictness: Strictness::Refuse,
        capabilities: None,
    };
    let (setup, problems) = load(text, Path::new("folder"), &environment, &circumstances, &Default::default());
    let errors: Vec<_> = problems.iter().filter(|problem| problem.is_error).map(ToString::to_string).collect();
    assert_eq!(setup.is_some(), errors.is_empty());
    errors
}

#[test]
fn every_problem_is_named_once_with_its_place() {
    let subscriptions = "
[[subscription]]
name = 'a'
tags = 'ietf:los'
perod = '10s'
receivers = ['c2']

[[subscription]]
name = 'a'
xpath = '/if:interfaces'
period = 10
devices = ['hots']
";
    let expected = [
        "line 12, column 8: tags: unknown tag \"ietf:los\"; did you mean \"ietf:loss\"? (column 1 of the query)",
        "line 13, column 1: unknown setting \"perod\"; did you mean \"period\"?",
        "line 14, column 13: no receiver is named \"c2\"; did you mean \"c1\"?",
        "line 16, column 1: \"receivers\" is missing",
        "line 17, column 8: another subscription is already named \"a\"",
        "line 19, column 10: period must be text in quotes",
        "line 20, column 11: devices: no device matches \"hots\"; did you mean \"host\"?",
    ];
    assert_eq!(errors(&format!("{HOST}{RECEIVER}{subscriptions}")), expected);
}

#[test]
fn one_mistake_gives_one_clear_error() {
    let subscription = |rest| format!("{HOST}{RECEIVER}[[subscription]]\nname = 's'\nreceivers = ['c1']\n{rest}");
    for (text, expected) in [
        ("[[devices]]\nname = 'x'".into(), "did you mean \"device\"?"),
        ("[device]\nname = 'x'".into(), "must be written [[device]]"),
        ("[listen]\ngrpc = '57400'".into(), "host and port"),
        ("tag-files = ['none.json']".into(), "folder/none.json"),
        (format!("default-device = 'hos'\n{HOST}"), "did you mean \"host\"?"),
        (format!("{HOST}yang = ['models']"), "cannot read the YANG folder folder/models"),
        (format!("{HOST}path = 'x'"), "takes no path"),
        (HOST.replace("source = 'host'", "source = 'fiel'"), "did you mean \"file\"?"),
        (HOST.replace("source = 'host'", "source = 'gnmi'"), "\"address\" is missing"),
        (format!("{HOST}group = 'cor'\n[[group]]\nname = 'core'"), "did you mean \"core\"?"),
        (format!("{ROUTERS}max-paths = 0"), "line 6, column 13: max-paths must be a whole number above 0"),
        (format!("{ROUTERS}paths = ['/a[k']"), "has a key without a value"),
        (format!("{ROUTERS}prefix = '/a'"), "goes with paths"),
        (format!("{ROUTERS}tls = {{ ca = 'ca.pem' }}"), "folder/ca.pem"),
        (ROUTERS.replace("gnmi", "netconf") + "username = 'u'\nhost-key = 'MD5:0'", "not a fingerprint"),
        (ROUTERS.replace("gnmi", "dial-out"), "not the bare IP address"),
        (ROUTERS.replace("gnmi", "udp-notif").replace(":1'", "'"), "give each its target"),
        (RECEIVER.replace("false", "{ cert = 'a.pem' }"), "both cert and key"),
        (RECEIVER.replace("grpc", "kafak"), "did you mean \"kafka\"?"),
        (RECEIVER.replace(":1'", "'"), "line 4, column 11: address: \"127.0.0.1\" is not a bare host and port"),
        (format!("{RECEIVER}topic = 't'"), "line 6, column 9: topic does not go with the protocol grpc"),
        (RECEIVER.replace("grpc", "kafka") + "topic = 'a b'", "line 6, column 9: topic must have"),
        (RECEIVER.replace("grpc", "kafka") + "sasl = 'plain'", "go together"),
        (RECEIVER.replace("grpc", "udp-notif") + "max-message-bytes = '2GiB'", "must be from 4096 to 1073741824"),
        (RECEIVER.replace("grpc", "udp-notif") + "max-segment-bytes = 16", "must be from 256 to 65000"),
        (RECEIVER.replace("grpc", "udp-notif").replace("127.0.0.1", "192.0.2.1").replace("false", "true"), "no DTLS"),
        (RECEIVER.replace("grpc", "prometheus").replace("127.0.0.1", "0.0.0.0"), "without a [[user]]"),
        (
            subscription("tags = 'loss'\nperiod = '1s'").replace("grpc", "gnmi-tunnel"),
            "its collector subscribes by itself",
        ),
        (subscription("tags = 'loss'\nperiod = '1s'\nencoding = 'xml'").replace("grpc", "otlp"), "otlp carries no XML"),
        (subscription("tags = 'loss'\nperiod = '0s'"), "at least 10ms"),
        (subscription("tags = 'loss'\nperiod = '1s'\ndampening = '1s'"), "goes with on-change"),
        (subscription("tags = 'loss'\non-change = true"), "cannot be followed on change"),
        (subscription("tags = 'loss'"), "\"period\" or \"on-change\" is missing"),
        (subscription("tags = 'property'\non-change = true\nexcluded-change = ['merge']"), "not one of create"),
        (subscription("tags = '${UNSET}'\nperiod = '1s'"), "the environment variable UNSET is not set"),
    ] {
        let errors = errors(&text);
        assert!(errors.len() == 1 && errors[0].contains(expected), "{text}\n{errors:?}");
    }
}

#[test]
fn off_loopback_a_listener_needs_a_user_and_either_tls_or_consent() {
    const USER: &str = "[[user]]\nname = 'ops'\npassword = '${SECRET}'";
    let (plain, insecure) = ("'0.0.0.0:1'", "{ address = '0.0.0.0:1', insecure = true }");
    for (listener, user, expected) in
        [("'[::1]:1'", "", 0), (plain, "", 2), (plain, USER, 1), (insecure, "", 1), (insecure, USER, 0)]
    {
        for key in ["grpc", "http"] {
            assert_eq!(errors(&format!("[listen]\n{key} = {listener}\n{user}")).len(), expected, "{listener} {user}");
        }
    }
}

#[test]
fn no_error_repeats_a_secret() {
    for entry in [
        "password = hunter2",
        "password = 'hunter2",
        "password = ['hunter2']",
        "password-hash = '${SECRET}'",
        "pasword = 'hunter2'",
    ] {
        let errors = errors(&format!("[[user]]\nname = 'ops'\n{entry}"));
        assert!(!errors.is_empty() && !errors.concat().contains("hunter2"), "{errors:?}");
    }
}

#[test]
fn devices_with_equal_modules_share_one_schema() {
    let text = format!("{HOST}[[device]]\nname = 'lab'\nsource = 'file'\npath = 'lab.json'");
    let devices = load(
        &text,
        Path::new(""),
        &|_| None,
        &Circumstances {
            before: &Default::default(),
            inventories: &Default::default(),
            strictness: Strictness::Refuse,
            capabilities: None,
        },
        &Default::default(),
    )
    .0
    .unwrap()
    .parts
    .fleet
    .devices;
    assert!(std::ptr::eq(devices[0].schema(), devices[1].schema()));
}
