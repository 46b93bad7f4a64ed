//! Measures one push of 10,000 interfaces over NETCONF and SSH. The baseline is libyang copying and printing the same
//! tree.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command};
use std::time::Instant;

use yang5::context::{Context, ContextFlags};
use yang5::data::{Data, DataFormat, DataParserFlags, DataPrinterFlags, DataTree, DataValidationFlags};

use crate::process::{Broker, Process};
use crate::routers::as_xml;
use crate::{Outcome, ensure, report};

const INTERFACES: usize = 10_000;
/// The baseline and the two pushes take turns, so that a busy machine slows all alike.
const TURNS: u32 = 15;
const PUSHES_IN_A_TURN: u32 = 10;
const YANG: &str = "urn:ietf:params:xml:ns:yang";
pub const FILE_DEVICE: &str = "device = [{ name = 'r0', source = 'file', path = 'data.xml' }]";

pub async fn run() -> Outcome {
    let data = as_xml(INTERFACES);
    let broker = Broker::start(FILE_DEVICE, &data).await?;
    let mut context = Context::new(ContextFlags::NO_YANGLIBRARY)?;
    context.set_searchdir(concat!(env!("CARGO_MANIFEST_DIR"), "/yang"))?;
    context.load_module("ietf-interfaces", None, &[])?;
    let (parsing, validation) = (DataParserFlags::NO_VALIDATION, DataValidationFlags::empty());
    let tree = DataTree::parse_string(&context, &data, DataFormat::XML, parsing, validation)?;
    // OpenSSH prefers the first cipher, and processors are faster at the second.
    for cipher in ["chacha20-poly1305", "aes256-gcm"] {
        let mut session = Session::open(&broker, cipher)?;
        let mut milliseconds = async |query, counters: usize| {
            let pushes = async { (0..PUSHES_IN_A_TURN).try_for_each(|_| session.push(query, counters)) };
            let (before, (cpu, ())) =
                (broker.metric("device_encodings_total").await?, broker.process.cpu_during(pushes).await?);
            let encodings = broker.metric("device_encodings_total").await? - before;
            ensure(encodings == f64::from(PUSHES_IN_A_TURN), || format!("{encodings} encodings"))
                .map(|()| cpu * 1e3 / f64::from(PUSHES_IN_A_TURN))
        };
        let (mut baseline, mut whole, mut loss) = (0.0, 0.0, 0.0);
        for _ in 0..TURNS {
            baseline += copy_and_print(&tree, &data)?;
            whole += milliseconds("counter", 13).await?;
            loss += milliseconds("loss and not path(\"//in-unknown-protos\")", 4).await?;
        }
        let [baseline, whole, loss] = [baseline, whole, loss].map(|sum| sum / f64::from(TURNS));
        report(&format!("push over NETCONF with {cipher}: CPU ms, beside libyang"), whole, baseline, 0.1);
        report("the same of 4 loss counters: CPU ms, beside all 13", loss, whole, 0.5);
    }
    Ok(())
}

/// Returns the milliseconds that libyang takes to copy and print the tree.
fn copy_and_print(tree: &DataTree<'_>, data: &str) -> Outcome<f64> {
    let (start, copy) = (Instant::now(), tree.duplicate()?);
    let text = copy.print_string(DataFormat::XML, DataPrinterFlags::WITH_SIBLINGS | DataPrinterFlags::SHRINK)?;
    let milliseconds = start.elapsed().as_secs_f64() * 1e3;
    ensure(text.len() == data.len(), || "libyang prints other data".into()).map(|()| milliseconds)
}

/// A NETCONF session through OpenSSH's client.
struct Session {
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    _ssh: Process,
}

impl Session {
    fn open(broker: &Broker, cipher: &str) -> Outcome<Self> {
        let (host, port) = broker.netconf.split_once(':').ok_or("no port")?;
        let options = [
            "-F/dev/null",
            &format!("-c{cipher}@openssh.com"),
            "-oStrictHostKeyChecking=no",
            "-oUserKnownHostsFile=/dev/null",
            "-p",
            port,
            "-s",
            host,
            "netconf",
        ];
        let mut ssh = Process::start(Command::new("ssh").args(options), &[])?;
        let (input, output) = ssh.child.stdin.take().zip(ssh.child.stdout.take()).ok_or("no pipes")?;
        let mut session = Self { input, output: BufReader::with_capacity(1 << 20, output), _ssh: ssh };
        session.exchange(
            "hello",
            "<capabilities><capability>urn:ietf:params:netconf:base:1.0</capability></capabilities>",
        )?;
        Ok(session)
    }

    fn exchange(&mut self, name: &str, content: &str) -> Outcome<String> {
        let id = if name == "rpc" { " message-id='1'" } else { "" };
        self.input.write_all(
            format!("<{name}{id} xmlns='urn:ietf:params:xml:ns:netconf:base:1.0'>{content}</{name}>]]>]]>").as_bytes(),
        )?;
        self.receive()
    }

    fn receive(&mut self) -> Outcome<String> {
        let mut message = Vec::new();
        while !message.ends_with(b"]]>]]") {
            ensure(self.output.read_until(b']', &mut message)? > 0, || "the session has ended".into())?;
        }
        self.output.skip_until(b'>')?;
        Ok(String::from_utf8(message)?)
    }

    /// Receives and checks one push. It is the first of a new subscription, so the broker has encoded none of it yet.
    fn push(&mut self, query: &str, counters: usize) -> Outcome {
        let own = format!(
            "xmlns='{YANG}:ietf-subscribed-notifications' xmlns:yp='{YANG}:ietf-yang-push' xmlns:ds='{YANG}:ietf-datastores'"
        );
        let terms = format!(
            "<yp:datastore>ds:operational</yp:datastore><tag-query xmlns='urn:tagpush:yang:tagpush'>{query}</tag-query>\
             <yp:periodic><yp:period>360000</yp:period></yp:periodic>"
        );
        let reply = self.exchange("rpc", &format!("<establish-subscription {own}>{terms}</establish-subscription>"))?;
        let id = reply
            .split("</id>")
            .next()
            .and_then(|start| start.rsplit('>').next())
            .unwrap_or_default()
            .parse::<u32>()
            .map_err(|_| reply.clone())?;
        let update = self.receive()?;
        let found = update.matches("</in-").count() + update.matches("</out-").count();
        let has_last = update.contains(&format!("<out-errors>{}<", crate::routers::value([0, INTERFACES - 1, 12], 1)));
        ensure(found == INTERFACES * counters && has_last, || format!("the push has {found} counters"))?;
        self.exchange("rpc", &format!("<delete-subscription {own}><id>{id}</id></delete-subscription>")).map(drop)
    }
}
