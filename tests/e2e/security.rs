//! Tests TLS in both directions, passwords and roles.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic::{Code, Request};

use crate::dynamic::{Stream, on_change};
use crate::support::proto::{KillSubscriptionRequest, OnChange};
use crate::support::*;

/// Writes `ca.pem`, and a certificate and a key for "server" (named collector.test) and "client".
fn make_certificates(site: &Site) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    site.write("ca.pem", authority.pem());
    for (file, name) in [("server", "collector.test"), ("client", "broker.test")] {
        let key = KeyPair::generate().unwrap();
        site.write(
            &format!("{file}.pem"),
            CertificateParams::new([name.into()]).unwrap().signed_by(&key, &authority).unwrap().pem(),
        );
        site.write(&format!("{file}.key"), key.serialize_pem());
    }
}

#[test]
fn dial_out_verifies_the_collector_unless_told_otherwise_and_can_show_a_certificate() {
    let site = Site::new();
    make_certificates(&site);
    let (cert, key, ca) = (site.path("server.pem"), site.path("server.key"), site.path("ca.pem"));
    let (plain, tls, mutual) =
        (&[][..], &["--cert", &cert, "--key", &key][..], &["--cert", &cert, "--key", &key, "--ca", &ca][..]);
    let trusting = "ca = 'ca.pem', server-name = 'collector.test'";
    for (options, setting, fault) in [
        (tls, format!("tls = {{ {trusting} }}"), None),
        (tls, "tls = { skip-verify = true }".into(), None),
        (mutual, format!("tls = {{ {trusting}, cert = 'client.pem', key = 'client.key' }}"), None),
        (tls, String::new(), Some("UnknownIssuer")),
        (tls, "tls = { ca = 'ca.pem' }".into(), Some("not valid for name")),
        (plain, String::new(), Some("does the other end speak TLS?")),
        (mutual, format!("tls = {{ {trusting} }}"), Some("CertificateRequired")),
    ] {
        let (mut collector, address) = collector("127.0.0.1:0", options);
        let broker = site.serve(&dial_out(&address, LOSS_ON_CHANGE).replace("tls = false", &setting));
        if let Some(fault) = fault {
            eventually(fault, || broker.status().contains(fault).then_some(()));
            assert_eq!(broker.metric("updates_total"), 0.0);
        } else {
            collector.event_named("push-update");
        }
    }
}

#[test]
fn a_listener_with_tls_and_users_lets_in_only_the_right_password_and_logs_none() {
    let site = Site::new();
    make_certificates(&site);
    let listen = LISTEN.replacen(
        "'127.0.0.1:0'",
        "{ address = '127.0.0.1:0', tls = { cert = 'server.pem', key = 'server.key' } }",
        1,
    );
    let hash = argon2::password_hash::PasswordHasher::hash_password(&argon2::Argon2::default(), b"s3same").unwrap();
    let users = format!(
        "[[user]]\nname = 'ops'\npassword = '${{SECRET}}'\n[[user]]\nname = 'hashed'\npassword-hash = '{hash}'"
    );
    let mut broker = site.serve(&format!("{LAB}{listen}{users}"));
    let status = |user: &[&str], password| {
        let mut command = broker.command(&["status", "--ca", &site.path("ca.pem"), "--server-name", "collector.test"]);
        let (status, _, errors) = run(command.args(user).env("TAGPUSH_PASSWORD", password));
        (status, errors)
    };
    assert_eq!(status(&["--user", "ops"], "hunter2"), (0, String::new()));
    assert_eq!(status(&["--user", "hashed"], "s3same"), (0, String::new()));
    for (user, password) in [
        (&["--user", "ops"][..], "s3same"),
        (&["--user", "hashed"], "hunter2"),
        (&["--user", "x"], "hunter2"),
        (&[], ""),
    ] {
        let (status, errors) = status(user, password);
        assert!(status == 1 && errors.contains("password"), "{errors}");
    }
    assert_eq!(run(&mut broker.command(&["status"])).0, 1, "plain text is refused");
    broker.process.signal("TERM");
    broker.process.wait();
    assert!(!["hunter2", "s3same"].iter().any(|secret| broker.process.logged.contains(secret)));
}

#[tokio::test]
async fn only_an_admin_kills_a_subscription() {
    fn from<T>(user: &str, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("username", user.parse().unwrap());
        request.metadata_mut().insert("password", "hunter2".parse().unwrap());
        request
    }
    let site = Site::new();
    let users = ["admin", "reader"]
        .map(|role| format!("[[user]]\nname = '{role}'\npassword = '${{SECRET}}'\nrole = '{role}'\n"));
    let broker = site.serve(&format!("{LAB}{}", users.concat()));
    assert_eq!(
        Stream::open(&broker, on_change(OnChange::default())).await.err().unwrap().code(),
        Code::Unauthenticated
    );
    let mut stream = Stream::open(&broker, from("reader", on_change(OnChange::default()))).await.unwrap();
    let (mut client, kill) = (broker.client().await, KillSubscriptionRequest { id: stream.id });
    stream.event().await;
    assert_eq!(client.kill_subscription(from("reader", kill)).await.unwrap_err().code(), Code::PermissionDenied);
    client.kill_subscription(from("admin", kill)).await.unwrap();
    assert_eq!((stream.event().await.name, stream.payload().await), ("subscription-terminated".into(), None));
}
