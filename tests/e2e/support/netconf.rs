//! A NETCONF client that runs OpenSSH's `ssh -s netconf`.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use super::{Broker, TIMEOUT};

pub const BASE: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";
pub const OPERATIONAL: &str = "<datastore xmlns:ds='@ietf-datastores'>ds:operational</datastore>";

/// Expands the short forms of namespaces, such as `'@ietf-ip'` and `'@tagpush'`.
pub fn xml(text: &str) -> String {
    text.replace("'@tagpush", "'urn:tagpush:yang:tagpush")
        .replace("'@nc'", &format!("'{BASE}'"))
        .replace("'@", "'urn:ietf:params:xml:ns:yang:")
}

/// Returns the text of each element with this name.
pub fn texts<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    let elements =
        xml.split('<').filter(|part| part.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '>'])));
    elements.map(|part| part.split_once('>').unwrap().1).collect()
}

/// Returns "ok", or the reply's error-tag and any error-app-tag.
pub fn result_code(reply: &str) -> String {
    let tags = [texts(reply, "error-tag"), texts(reply, "error-app-tag")].concat();
    if tags.is_empty() { "ok".into() } else { tags.join(" ") }
}

pub fn ssh(broker: &Broker, user: &str, options: &[&str]) -> Command {
    let (host, port) = broker.netconf.as_ref().unwrap().split_once(':').unwrap();
    let mut command = Command::new("ssh");
    command.args(options).args(["-F", "none", "-p", port, "-l", user]);
    let settings = [
        "BatchMode=yes",
        "StrictHostKeyChecking=no",
        "UserKnownHostsFile=/dev/null",
        "LogLevel=error",
        "IdentitiesOnly=yes",
        "IdentityAgent=none",
    ];
    command.args(settings.into_iter().flat_map(|setting| ["-o", setting])).args(["-s", host, "netconf"]);
    command
}

pub struct Netconf {
    child: Child,
    input: ChildStdin,
    messages: Receiver<String>,
    /// The notifications that arrived while a reply was awaited.
    notifications: VecDeque<String>,
    pub hello: String,
}

impl Netconf {
    pub fn open(broker: &Broker) -> Self {
        Self::start(&mut ssh(broker, "anyone", &[]))
    }

    /// Starts a session that uses the framing of NETCONF base 1.0.
    pub fn start(ssh: &mut Command) -> Self {
        let mut child = ssh.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("scripts/test installs ssh");
        let (input, mut output, (sender, messages)) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            let mut message = Vec::new();
            while output.read_until(b'>', &mut message).is_ok_and(|length| length > 0) {
                if let Some(whole) = message.strip_suffix(b"]]>]]>") {
                    let _ = sender.send(String::from_utf8(whole.into()).unwrap());
                    message.clear();
                }
            }
        });
        let mut session = Self { child, input, messages, notifications: VecDeque::new(), hello: String::new() };
        session.send(xml("<hello xmlns='@nc'><capabilities><capability>urn:ietf:params:netconf:base:1.0</capability></capabilities></hello>"));
        session.hello = session.message().unwrap();
        session
    }

    pub fn id(&self) -> String {
        texts(&self.hello, "session-id")[0].into()
    }

    pub fn send(&mut self, message: impl AsRef<[u8]>) {
        self.input.write_all(&[message.as_ref(), b"]]>]]>"].concat()).unwrap();
    }

    /// Returns the next message, or `None` once the session has ended.
    pub fn message(&mut self) -> Option<String> {
        let received = self.messages.recv_timeout(TIMEOUT);
        assert_ne!(received, Err(std::sync::mpsc::RecvTimeoutError::Timeout));
        received.ok()
    }

    pub fn rpc(&mut self, operation: &str) -> String {
        self.send(request(operation));
        loop {
            match self.message().unwrap() {
                reply if reply.starts_with("<rpc-reply") => return reply,
                notification => self.notifications.push_back(notification),
            }
        }
    }

    /// Sends an operation that must succeed, and returns its reply.
    pub fn ask(&mut self, operation: &str) -> String {
        let reply = self.rpc(operation);
        assert_eq!(result_code(&reply), "ok", "{operation}\n{reply}");
        reply
    }

    pub fn edit(&mut self, config: &str) -> String {
        self.rpc(&edit(config))
    }

    pub fn running(&mut self) -> String {
        self.ask("<get-config><source><running/></source></get-config>")
    }

    pub fn get_data(&mut self, parameters: &str) -> String {
        self.ask(&format!("<get-data xmlns='@ietf-netconf-nmda'>{OPERATIONAL}{parameters}</get-data>"))
    }

    pub fn select(&mut self, xpath: &str) -> String {
        self.get_data(&format!("<xpath-filter>{xpath}</xpath-filter>"))
    }

    /// Establishes a subscription, and returns its id.
    pub fn subscribe(&mut self, parameters: &str) -> String {
        texts(&self.ask(&establish(parameters)), "id")[0].into()
    }

    pub fn notification(&mut self) -> String {
        self.notifications.pop_front().unwrap_or_else(|| self.message().unwrap())
    }

    /// Skips to the next notification that has this text.
    pub fn notification_with(&mut self, text: &str) -> String {
        super::eventually(text, || Some(self.notification()).filter(|notification| notification.contains(text)))
    }
}

impl Drop for Netconf {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

pub fn request(operation: &str) -> String {
    xml(&format!("<rpc message-id='7' xmlns='@nc'>{operation}</rpc>"))
}

pub fn edit(config: &str) -> String {
    format!("<edit-config><target><running/></target><config xmlns:nc='@nc'>{config}</config></edit-config>")
}

pub fn establish(parameters: &str) -> String {
    format!(
        "<establish-subscription xmlns='@ietf-subscribed-notifications' xmlns:yp='@ietf-yang-push' xmlns:t='@tagpush'>{parameters}</establish-subscription>"
    )
}

/// Returns the parameters of a subscription to the operational datastore.
pub fn pushed(rest: &str) -> String {
    format!("<yp:datastore xmlns:ds='@ietf-datastores'>ds:operational</yp:datastore>{rest}")
}

/// Returns configuration that puts one tag on a node of ietf-interfaces.
pub fn node_tag(path: &str, tag: &str) -> String {
    format!(
        "<module-tags xmlns='@ietf-module-tags'><module><name>ietf-interfaces</name><data-node-tags xmlns='@ietf-data-node-tags'>
         <data-node><ni-id xmlns:i='@ietf-interfaces'>/i:interfaces/i:interface{path}</ni-id><tag>{tag}</tag></data-node></data-node-tags></module></module-tags>"
    )
}
