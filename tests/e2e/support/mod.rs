pub mod netconf;
pub mod restconf;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};
use tempfile::TempDir;

#[allow(dead_code)]
pub mod proto {
    tonic::include_proto!("tagpush.v1");
}

/// The timeout of every wait. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(60);

pub const LISTEN: &str = "[listen]\ngrpc = '127.0.0.1:0'\nhttp = '127.0.0.1:0'\nnetconf = '127.0.0.1:0'\n";
pub const LAB: &str = "[[device]]\nname = 'lab'\nsource = 'file'\npath = 'lab.json'\n";

pub fn tagpush(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tagpush"));
    command
        .args(arguments)
        .env_remove("TAGPUSH_LOG")
        .env_remove("TAGPUSH_USER")
        .env("XDG_STATE_HOME", env!("CARGO_TARGET_TMPDIR"));
    command
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Returns the path of `name` in the corpus of real modules, and panics without the corpus. A test that calls this is
/// marked `#[ignore]`, and `scripts/test` runs it when `TAGPUSH_CORPUS` is set.
pub fn corpus(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("TAGPUSH_CORPUS").expect("this test needs TAGPUSH_CORPUS")).join(name)
}

/// Runs a command, and returns its exit status, standard output and standard error.
pub fn run(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it"));
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

/// Runs a command that must succeed, and returns its standard output.
pub fn succeed(command: &mut Command) -> String {
    let (status, output, errors) = run(command);
    assert_eq!(status, 0, "{command:?}\n{errors}");
    output
}

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(start.elapsed() < TIMEOUT, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Returns an address that nothing listens on yet. Each call picks a random loopback address, so that no other test
/// takes the port.
pub fn free_address() -> String {
    let ip = format!("127.{}.{}.{}", fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255));
    TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap().to_string()
}

/// A running program, killed on drop.
pub struct Process {
    child: Child,
    output: Receiver<String>,
    log: Receiver<String>,
    pub logged: String,
}

fn lines(stream: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = channel();
    std::thread::spawn(move || {
        BufReader::new(stream).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    receiver
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let spawned = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it"));
        let (output, log) = (lines(child.stdout.take().unwrap()), lines(child.stderr.take().unwrap()));
        Self { child, output, log, logged: String::new() }
    }

    /// Waits for a log line with `text`, and returns what follows it.
    pub fn log_after(&mut self, text: &str) -> String {
        loop {
            let line =
                self.log.recv_timeout(TIMEOUT).unwrap_or_else(|_| panic!("never logged {text:?}:\n{}", self.logged));
            self.logged += &format!("{line}\n");
            if let Some((_, rest)) = line.split_once(text) {
                return rest.to_owned();
            }
        }
    }

    pub fn line(&mut self) -> String {
        self.output
            .recv_timeout(TIMEOUT)
            .unwrap_or_else(|_| panic!("no output:\n{}", self.log.try_iter().collect::<String>()))
    }

    pub fn event(&mut self) -> Event {
        Event::parse(self.line().as_bytes())
    }

    /// Skips to the next notification with this name.
    pub fn event_named(&mut self, name: &str) -> Event {
        eventually(name, || Some(self.event()).filter(|event| event.name == name))
    }

    pub fn signal(&self, name: &str) {
        succeed(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]));
    }

    /// Waits until the process ends, and returns its exit status. `logged` then holds the whole log.
    pub fn wait(&mut self) -> i32 {
        let status = eventually("the process ended", || self.child.try_wait().unwrap());
        self.logged.extend(self.log.iter().map(|line| line + "\n"));
        status.code().unwrap_or(-1)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A JSON notification.
#[derive(Debug)]
pub struct Event {
    /// The notification's name, without its module.
    pub name: String,
    pub fields: Json,
}

impl Event {
    pub fn parse(payload: &[u8]) -> Self {
        let mut json: Json = serde_json::from_slice(payload).unwrap();
        let envelope = json["ietf-restconf:notification"].as_object_mut().unwrap();
        assert!(envelope.remove("eventTime").is_some() && envelope.len() == 1);
        let (name, fields) = envelope.iter_mut().next().unwrap();
        Self { name: name.split_once(':').unwrap().1.into(), fields: fields.take() }
    }

    pub fn interfaces(&self) -> &Vec<Json> {
        self.fields["datastore-contents"]["ietf-interfaces:interfaces"]["interface"].as_array().unwrap()
    }

    /// Returns a line for each edit of the patch: its operation, its target below `interfaces`, and its value.
    pub fn edits(&self) -> Vec<String> {
        let edits =
            self.fields["datastore-changes"]["yang-patch"]["edit"].as_array().unwrap_or_else(|| panic!("{self:?}"));
        let line = |edit: &Json| {
            let target = edit["target"].as_str().unwrap().trim_start_matches("/ietf-interfaces:interfaces/");
            let value =
                edit["value"].as_object().and_then(|value| value.values().next()).map(|value| format!(" {value}"));
            format!("{} {target}{}", edit["operation"].as_str().unwrap(), value.unwrap_or_default())
        };
        edits.iter().map(line).collect()
    }
}

/// Returns data for the device `LAB`: the interfaces `eth0`, `eth1` and so on, with these numbers of errors.
pub fn interfaces(errors: impl IntoIterator<Item = u32>) -> Json {
    let entry = |(index, errors)| {
        let statistics = json!({"discontinuity-time": "2030-01-01T00:00:00Z", "in-octets": "18446744073709551615", "in-errors": errors});
        json!({"name": format!("eth{index}"), "description": "Zürich <1>", "type": "iana-if-type:ethernetCsmacd", "statistics": statistics})
    };
    json!({"ietf-interfaces:interfaces": {"interface": errors.into_iter().enumerate().map(entry).collect::<Vec<_>>()}})
}

/// A temporary folder that holds a broker's settings and data.
pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        let site = Self(TempDir::new().unwrap());
        site.write("lab.json", interfaces([0]).to_string());
        site
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Replaces a file in one step, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::create_dir_all(Path::new(&self.path(name)).parent().unwrap()).unwrap();
        std::fs::write(self.path("new"), contents).unwrap();
        std::fs::rename(self.path("new"), self.path(name)).unwrap();
        self.path(name)
    }

    pub fn set_errors(&self, errors: impl IntoIterator<Item = u32>) {
        self.write("lab.json", interfaces(errors).to_string());
    }

    /// Starts a broker with `settings`. It adds `LISTEN` unless they have a `[listen]` section.
    pub fn serve(&self, settings: &str) -> Broker {
        let listen = if settings.contains("[listen]") { "" } else { LISTEN };
        self.write("tagpush.toml", format!("{settings}\n{listen}"));
        self.start()
    }

    /// Starts a broker with the settings in `tagpush.toml`.
    pub fn start(&self) -> Broker {
        let path = self.path("tagpush.toml");
        let mut process = Process::start(tagpush(&["serve", "--config", &path]).env("SECRET", "hunter2"));
        let (grpc, http) = (process.log_after("listening for gRPC on "), process.log_after("listening for HTTP on "));
        process.log_after("INFO ready");
        let netconf =
            process.logged.lines().find_map(|line| Some(line.split_once("listening for NETCONF on ")?.1.into()));
        Broker { process, grpc, http, netconf, _site: None }
    }

    /// Starts a broker that owns the folder, for a test that needs the folder no more.
    pub fn into_broker(self, settings: &str) -> Broker {
        let broker = self.serve(settings);
        Broker { _site: Some(self), ..broker }
    }

    /// Makes an SSH key, and returns the path of the private half. The public half has the same path plus ".pub".
    pub fn new_ssh_key(&self, name: &str) -> String {
        succeed(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f", &self.path(name)]));
        self.path(name)
    }
}

pub struct Broker {
    pub process: Process,
    pub grpc: String,
    pub http: String,
    pub netconf: Option<String>,
    _site: Option<Site>,
}

impl Broker {
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tagpush(arguments);
        command.args(["--server", &self.grpc]);
        command
    }

    pub fn watch(&self, arguments: &[&str]) -> Process {
        Process::start(self.command(&["watch", "--format", "json"]).args(arguments))
    }

    pub fn status(&self) -> String {
        succeed(&mut self.command(&["status"]))
    }

    pub fn get(&self, path: &str) -> String {
        let (mut stream, mut reply) = (TcpStream::connect(&self.http).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: tagpush\r\nConnection: close\r\n\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }

    pub fn metric(&self, series: &str) -> f64 {
        let all = self.get("/metrics");
        let value = all.lines().find_map(|line| line.strip_prefix(&format!("tagpush_{series} ")));
        value.unwrap_or_else(|| panic!("no {series} in\n{all}")).parse().unwrap()
    }

    pub async fn client(&self) -> proto::broker_client::BrokerClient<tonic::transport::Channel> {
        proto::broker_client::BrokerClient::connect(format!("http://{}", self.grpc)).await.unwrap()
    }
}

/// Starts `tagpush collect`, and returns it with its address.
pub fn collector(address: &str, options: &[&str]) -> (Process, String) {
    let mut process = Process::start(tagpush(&["collect", "--format", "json", "--listen", address]).args(options));
    let address = process.log_after("listening for gRPC on ");
    (process, address)
}

/// Returns the settings of a user with the password "pw".
pub fn user(name: &str, rest: &str) -> String {
    format!("[[user]]\nname = '{name}'\npassword = 'pw'\n{rest}\n")
}

pub fn receiver(name: &str, address: &str, rest: &str) -> String {
    format!("[[receiver]]\nname = '{name}'\nprotocol = 'grpc'\naddress = '{address}'\n{rest}\n")
}

/// Returns the settings of a subscription for the receiver "c1".
pub fn subscription(name: &str, rest: &str) -> String {
    format!("[[subscription]]\nname = '{name}'\nreceivers = ['c1']\n{rest}\n")
}

/// Returns the settings for the device `LAB`, the receiver "c1" without TLS, and one subscription.
pub fn dial_out(address: &str, terms: &str) -> String {
    format!("{LAB}{}{}", receiver("c1", address, "tls = false"), subscription("s1", terms))
}

pub const LOSS_ON_CHANGE: &str = "tags = 'loss'\non-change = true";
