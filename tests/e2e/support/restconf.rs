//! A RESTCONF client that runs curl.

use std::process::Command;

use serde_json::Value as Json;

use super::{Broker, Event, Process, succeed};

pub struct Restconf {
    pub root: String,
    pub options: Vec<String>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn json(&self) -> Json {
        self.body.parse().unwrap_or_else(|_| panic!("{self:?}"))
    }

    pub fn field(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    /// Returns the HTTP status, followed by any error-tag and error-app-tag.
    pub fn result_code(&self) -> String {
        let body = self.body.parse::<Json>().unwrap_or_default();
        let error = &body["ietf-restconf:errors"]["error"][0];
        ["error-tag", "error-app-tag"]
            .iter()
            .filter_map(|name| error[name].as_str())
            .fold(self.status.to_string(), |text, tag| format!("{text} {tag}"))
    }
}

impl Restconf {
    /// Returns a client that logs in as `user`, with the password "pw".
    pub fn new(broker: &Broker, user: &str) -> Self {
        Self { root: format!("http://{}", broker.http), options: vec!["-u".into(), format!("{user}:pw")] }
    }

    fn curl(&self) -> Command {
        let mut command = Command::new("curl");
        command.args(["-q", "-sS", "--noproxy", "*", "--globoff", "-H", "Expect:"]).args(&self.options);
        command
    }

    pub fn request(&self, path: &str, options: &[&str]) -> Reply {
        let output = succeed(self.curl().arg("-i").args(options).arg(format!("{}{path}", self.root)));
        let (head, body) = output.split_once("\r\n\r\n").unwrap();
        Reply { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head: head.into(), body: body.into() }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.request(&format!("/restconf/{path}"), &[])
    }

    pub fn send(&self, method: &str, path: &str, body: impl ToString) -> Reply {
        let body = body.to_string();
        let media_type =
            format!("Content-Type: application/yang-data+{}", if body.starts_with('<') { "xml" } else { "json" });
        self.request(&format!("/restconf/{path}"), &["-X", method, "-H", &media_type, "--data-binary", &body])
    }

    pub fn call(&self, operation: &str, input: Json) -> Reply {
        let module = operation.split(':').next().unwrap();
        self.send("POST", &format!("operations/{operation}"), serde_json::json!({format!("{module}:input"): input}))
    }

    pub fn establish(&self, mut input: Json) -> Reply {
        if input.get("stream").is_none() && input.get("ietf-yang-push:datastore").is_none() {
            input["ietf-yang-push:datastore"] = "ietf-datastores:operational".into();
        }
        self.call("ietf-subscribed-notifications:establish-subscription", input)
    }

    pub fn subscribe(&self, input: Json) -> Events {
        let reply = self.establish(input);
        let output = &reply.json()["ietf-subscribed-notifications:output"];
        let uri = output["ietf-restconf-subscribed-notifications:uri"].as_str().unwrap_or_else(|| panic!("{reply:?}"));
        Events {
            id: output["id"].clone(),
            process: Process::start(self.curl().args(["-N", "-H", "Accept: text/event-stream", uri])),
        }
    }
}

pub struct Events {
    pub id: Json,
    pub process: Process,
}

impl Events {
    pub fn next(&mut self) -> Event {
        let (line, end) = (self.process.line(), self.process.line());
        assert_eq!(end, "");
        Event::parse(line.strip_prefix("data: ").unwrap().as_bytes())
    }
}
