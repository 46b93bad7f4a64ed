//! The `completions` and `man` commands, which write the files that a package installs beside the binary.

use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Failure, Outcome, print};

#[derive(clap::Args)]
pub(super) struct CompletionOptions {
    shell: Shell,
}

#[derive(clap::Args)]
pub(super) struct ManOptions {
    /// Where to write them, such as ~/.local/share/man/man1
    folder: PathBuf,
}

pub(super) fn completions(options: &CompletionOptions) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut Cli::command(), "tagpush", &mut script);
    print(&String::from_utf8_lossy(&script))
}

pub(super) fn man(ManOptions { folder }: &ManOptions) -> Outcome {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .map_err(|error| Failure::Runtime(format!("cannot write to {}: {error}", folder.display())))
}
